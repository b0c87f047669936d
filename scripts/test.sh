#!/usr/bin/env bash
# Sets up .venv, then runs ruff, mypy and pytest. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
set_up dev
cd "$ROOT"
"$VENV/bin/ruff" check .
"$VENV/bin/ruff" format --check .
"$VENV/bin/mypy"
# Many tests start a process, which would compile the source anew where Python may not cache it.
"$VENV/bin/python" -m compileall -q src
OMP_NUM_THREADS=1 "$VENV/bin/pytest" -q -n auto --maxprocesses 4 --dist worksteal "$@"
