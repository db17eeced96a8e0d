#!/bin/sh
# Install from a built wheel and from a git URL, outside the checkout, with and without DOLFINx.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
base=$(sh "$checkout/tools/base-python.sh")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
pins="$checkout/tools/constraints.txt"

git clone --quiet "$checkout" source
awk '/^```python/ {inside = 1; next} /^```/ && inside {exit} inside' source/README.md > readme.py
printf 'time,heater\n0,0\n30,1e6\n60,0\n' > power.csv
for environment in full bare; do "$base" -m venv $environment; done
bare/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source

for origin in "file://$(ls "$PWD"/wheels/*.whl)" "git+file://localhost$PWD/source"; do
    echo "== $origin"
    full/bin/pip install --quiet -c "$pins" "ltmor_dolfinx[complex,fmu] @ $origin"
    timeout 300 full/bin/ltmor check
    timeout 300 full/bin/mpiexec -n 2 full/bin/ltmor check
    timeout 300 full/bin/python readme.py

    bare/bin/pip install --quiet -c "$pins" "ltmor_dolfinx @ $origin"
    bare/bin/python -c 'import importlib.util as u; raise SystemExit(bool(u.find_spec("dolfinx")))'
    bare/bin/ltmor simulate plate.npz --inputs power.csv --output sensor.csv
    test "$(wc -l < sensor.csv)" = 4
    bare/bin/ltmor export plate.npz plate.cir
    full/bin/ltmor export plate.npz plate.fmu
    full/bin/fmpy validate plate.fmu
    rm plate.npz plate.cir plate.fmu sensor.csv
    for environment in full bare; do $environment/bin/pip uninstall --quiet --yes ltmor_dolfinx; done
done

echo "== make demo on top of a DOLFINx that lacks Matplotlib"
PATH="$PWD/full/bin:$PATH" LTMOR_WHEELS=0 timeout 600 make -C source demo
test -s source/results/square.png
test -d source/.venv-on-top
echo "All ways of installing work."
