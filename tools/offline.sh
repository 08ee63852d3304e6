#!/usr/bin/env bash
# Run the project on a machine that has torch, Triton and a C compiler, but no network.
#
#   tools/offline.sh gather [PYTHON_VERSION]    where there is a network; fills .wheels/
#   tools/offline.sh -m tools.bench_gpu 8B      there, in a copy of the checkout; arguments go to python
set -euo pipefail
cd "$(dirname "$0")/.."

# What an image with torch and an older transformers lacks. None of them needs a library of CUDA's.
packages=("transformers>=5.27,<6" huggingface_hub httpx2 httpcore2 truststore kernels tomlkit
    zstandard webencodings "setuptools>=77")

if [ "${1-}" = gather ]; then
    rm -rf .wheels
    python3 -m pip download --quiet --no-deps --only-binary=:all: --python-version "${2-3.12}" \
        --platform=manylinux{2014,_2_17,_2_28,_2_31,_2_34}_x86_64 --dest .wheels "${packages[@]}"
    du -sh .wheels
    exit
fi

site=${TMPDIR-/tmp}/shamanq-site
if [ ! -d "$site" ]; then
    python3 -m pip install --quiet --no-index --no-deps --no-compile --target "$site.partial" --upgrade .wheels/*.whl
    mv "$site.partial" "$site"
fi
export PYTHONPATH=$PWD:$PWD/formats:$PWD/runtime:$site PYTHONUNBUFFERED=1
python3 setup.py --quiet build_ext --inplace
exec python3 "$@"
