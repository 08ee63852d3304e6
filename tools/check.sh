#!/usr/bin/env bash
# Set up, then run every check. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/environment.sh" dev

ruff check .
ruff format --check .
lint-imports
mypy
pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
