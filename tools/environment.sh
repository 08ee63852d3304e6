# Sourced by demo.sh and check.sh: make .venv, install the extra named by $1, and activate it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

torch_folder() {
    "$1" -c 'import importlib.util as u, pathlib; print(pathlib.Path(u.find_spec("torch").origin).parents[1])' 2>/dev/null
}

has_gpu() { nvidia-smi --list-gpus >/dev/null 2>&1; }

if [ ! -x .venv/bin/python ]; then
    "${PYTHON:-python3}" -m venv .venv
    if own=$(torch_folder "${PYTHON:-python3}"); then
        # Its environment comes after ours on the path, and pip never changes it.
        echo "Using your torch, from $own" >&2
        echo "$own" >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/own-torch.pth"
    fi
fi
source .venv/bin/activate

if ! torch_folder python >/dev/null && [ "$(uname)" = Linux ] && ! has_gpu; then
    # The usual Linux build brings gigabytes of CUDA. A local mirror may hold the CPU build.
    pip install --quiet 'torch==2.13.0+cpu' 2>/dev/null ||
        pip install --quiet 'torch==2.13.0+cpu' --index-url https://download.pytorch.org/whl/cpu
fi
# With a GPU and no torch, this takes the usual build, which is the one for CUDA.
pip install --quiet --editable ".[$1]"
