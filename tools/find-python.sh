#!/bin/sh
# Usage: find-python.sh complex|real plot|dev|bench
# Print a Python that has DOLFINx and the packages of that extra, after installing what is missing.
# A DOLFINx that is already importable is used, unless LTMOR_WHEELS=1 or the extra is bench.
set -eu
build=$1 extra=$2
cd "$(dirname "$0")/.."
say() { echo "$@" >&2; }

python=
if [ "${LTMOR_WHEELS:-0}" = 0 ] && [ "$extra" != bench ]; then
    for name in python3 python; do
        if "$name" -c 'import mpi4py.MPI, dolfinx, slepc4py, sys
sys.exit(tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 9))' 2>/dev/null; then
            python=$(command -v "$name") && break
        fi
    done
fi

if [ -n "$python" ]; then
    # That installation is left as it is: what it lacks goes into an environment on top of it.
    needed="pyamg, scipy, threadpoolctl, tqdm, matplotlib"
    [ "$extra" = dev ] && needed="$needed, control, fmpy, h5py, hypothesis, importlinter, mypy, pandas, pytest_timeout, ruff, vtkmodules, xdist, yaml"
    "$python" -c "import $needed" 2>/dev/null && echo "$python" && exit 0
    venv=.venv-on-top packages=".[$extra]" pins=
    if [ ! -x $venv/bin/python ]; then
        "$python" -m venv $venv >&2
        site=$($venv/bin/python -c 'import site; print(site.getsitepackages()[0])')
        # The wheel of mpi4py looks for MPI only in the environment that runs.
        "$python" -c 'import glob, site, sys
for path in site.getsitepackages() + [site.getusersitepackages()]:
    print(f"import site; site.addsitedir({path!r})")
folder = sys.prefix + "/lib"
if glob.glob(folder + "/libmpi.so*"):
    print(f"import os; os.environ.setdefault(\"MPI4PY_LIBMPI\", {folder!r})")' > "$site/underneath.pth"
    fi
else
    if [ "$(uname -sm)" != "Linux x86_64" ]; then
        say "The DOLFINx wheels are for Linux on x86-64. Here, run this and then make again:"
        say "    conda env create -f environment.yml && conda activate ltmor"
        exit 1
    fi
    if ! command -v cc >/dev/null; then
        say "DOLFINx compiles forms with a C compiler. Install one: sudo apt install build-essential"
        exit 1
    fi
    venv=.venv packages=".[$build,$extra]" pins="-c tools/constraints.txt"
    [ "$build" = real ] && venv=.venv-real
    [ "$extra" = bench ] && packages=".[$build,plot]" pins="$pins -r benchmarks/requirements.txt"
    if [ ! -x $venv/bin/pip ]; then
        base=$(sh tools/base-python.sh)
        "$base" -m venv $venv >&2
    fi
fi

stamp=$(cat pyproject.toml tools/constraints.txt benchmarks/requirements.txt | cksum)
if [ "$(cat "$venv/installed-$extra" 2>/dev/null)" != "$stamp" ]; then
    say "Installing $packages into $venv"
    # Compiling every module ahead would double the time, and most are never imported.
    # shellcheck disable=SC2086
    $venv/bin/python -m pip install --quiet --no-compile $pins -e "$packages" >&2
    echo "$stamp" > "$venv/installed-$extra"
fi
echo "$PWD/$venv/bin/python"
