#!/bin/bash
# Run every demo under mpirun, on RANKS ranks. Arguments such as --quick go to each.
set -euo pipefail
demos=$(dirname "$0")/../demos
for demo in square heat_sink power_module thermostat moving_source fire transport permeation consolidation calibration room earthquake; do
    mpirun -n "${RANKS:-1}" python3 "$demos/$demo.py" "$@"
done
mpirun -n "${RANKS:-1}" python3 "$demos/paper_study.py" --quick
