#!/bin/sh
# Usage: test-conda.sh [DOLFINX_VERSION real|complex]
# Build environment.yml from the last commit, or a variant of it, and run the tests that can
# differ there: the README's script, and forms, fields and solvers, on one rank and on two.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
if ! command -v micromamba >/dev/null; then
    echo "Install micromamba, and run this again." >&2
    exit 1
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git clone --quiet "$checkout" "$scratch/source"
cd "$scratch/source"
unset PYTHONPATH LTMOR_DATA
if [ $# = 2 ]; then
    sed -i "s/fenics-dolfinx=.*/fenics-dolfinx=$1/; s/petsc=\*=.*/petsc=*=$2*/" environment.yml
fi
# dolfinx_mpc is optional. Its builds for older versions of DOLFINx do not fit this environment.
if [ $# = 0 ]; then
    sed -i 's/^  - mpich$/&\n  - dolfinx_mpc/' environment.yml
fi
micromamba create --yes --prefix "$scratch/env" --file environment.yml >"$scratch/log" 2>&1 ||
    { cat "$scratch/log" && exit 1; }

cat > "$scratch/run.sh" <<'INSIDE'
set -eu
pip install --quiet h5py hypothesis pytest pytest-timeout pytest-xdist
timeout 300 mpiexec -n 2 ltmor check
python -c 'import numpy, threadpoolctl
libraries = {pool["internal_api"] for pool in threadpoolctl.threadpool_info()}
assert "openblas" in libraries, libraries'
if grep -q dolfinx_mpc environment.yml; then python -c 'import dolfinx_mpc'; fi
python -m pytest -q tests/project/test_docs.py -k readme_script
cd tests
python -m pytest -q -n 2 -m "not slow and not launches" fem/test_forms.py fem/test_outputs.py \
    fem/test_paraview.py linalg/test_solvers.py fem/test_versions.py fem/test_from_step.py \
    api/test_nonlinear.py fem/test_multipoint.py
timeout 600 mpiexec -n 2 python -m pytest -q -x -m "parallel and not slow" -p no:cacheprovider \
    fem/test_outputs.py linalg/test_solvers.py fem/test_multipoint.py
INSIDE
micromamba run --prefix "$scratch/env" sh "$scratch/run.sh"
