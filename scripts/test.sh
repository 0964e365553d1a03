#!/bin/sh
# Install what the tests need in .venv, and run them. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh dev

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# A worker often waits, for a shared fit or for a process, so there is one more than the cores.
workers=$(.venv/bin/python -c 'import psutil; print(min((psutil.cpu_count() or 1) + 1, 4))')
exec .venv/bin/python -m pytest --numprocesses "$workers" --dist worksteal "$@"
