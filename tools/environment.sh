# Sourced by demo.sh and check.sh: make .venv, install the extra named by $1, and activate it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
source .venv/bin/activate

if [ "$(uname)" = Linux ] && ! pip show --quiet torch 2>/dev/null; then
    # The usual Linux build brings gigabytes of CUDA. A local mirror may hold the CPU build.
    pip install --quiet 'torch==2.13.0+cpu' 2>/dev/null ||
        pip install --quiet 'torch==2.13.0+cpu' --index-url https://download.pytorch.org/whl/cpu
fi
pip install --quiet --editable ".[$1]"
