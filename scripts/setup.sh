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
# A copy of pyproject.toml marks each extra that is installed from it.
parts="plain $(echo "${1:-}" | tr , ' ')"
missing=
for part in $parts; do cmp -s pyproject.toml ".venv/installed-$part" || missing=yes; done
if [ -n "$missing" ]; then
    echo "Installing verykool in .venv" >&2
    .venv/bin/python -m pip install --quiet --disable-pip-version-check -e ".${1:+[$1]}"
    for part in $parts; do cp pyproject.toml ".venv/installed-$part"; done
fi
