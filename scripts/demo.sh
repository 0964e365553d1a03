#!/bin/sh
# From nothing to a report: install, simulate a perturbed lens, fit it, and draw the result.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh

if [ ! -e demo/run.h5 ]; then
    .venv/bin/verykool mock mocks/perturbed.yaml -o demo --overwrite
    .venv/bin/verykool run demo/run.yaml >/dev/null
fi
.venv/bin/verykool report demo/run.h5 --truth demo -o demo/report
