#!/bin/bash
# Run a command in the complex mode of the DOLFINx image.
set -e
# shellcheck source=/dev/null
source dolfinx-complex-mode  # In /usr/local/bin, which is on the PATH.
exec "$@"
