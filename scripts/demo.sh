#!/bin/sh
# From nothing to a report: install, simulate a perturbed lens, fit it, and draw the result.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh

.venv/bin/verykool mock mocks/perturbed.yaml -o demo
[ -e demo/run.h5 ] || .venv/bin/verykool run demo/run.yaml >/dev/null
.venv/bin/verykool report demo/run.h5 --truth demo -o demo/report
