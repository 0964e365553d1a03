#!/bin/sh
# Make .venv in the checkout, and install verykool there. An argument names extras, such as dev.
set -eu
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "verykool needs Python 3.11 or later. Set PYTHON to one, as in PYTHON=python3.12." >&2
    exit 2
fi
if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    "$python" -m venv --clear .venv
fi
done_file=".venv/installed-${1:-plain}"
if ! cmp -s pyproject.toml "$done_file"; then
    echo "Installing verykool in .venv" >&2
    .venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}"
    cp pyproject.toml "$done_file"
fi
