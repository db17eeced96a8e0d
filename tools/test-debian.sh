#!/bin/sh
# Run the tests that touch DOLFINx on Debian 13's packages: DOLFINx 0.9, Open MPI and ParaView 5.13.
# It makes a system of about 4 GB in a temporary folder, so it needs root and debootstrap.
set -eu
cd "$(dirname "$0")/.."
if [ "$(id -u)" != 0 ] || ! command -v debootstrap >/dev/null; then
    echo "Install debootstrap, and run this as root." >&2
    exit 1
fi
root=$(mktemp -d)
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"
debootstrap --variant=minbase trixie "$root" >/dev/null
cp /etc/hosts "$root/etc"
git clone --quiet . "$root/source"
cp /etc/ssl/certs/ca-certificates.crt "$root/certificates.crt"

cat > "$root/run.sh" <<'INSIDE'
set -eu
export PATH=/venv/bin:/usr/bin:/usr/sbin LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive TMPDIR=/tmp
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_btl=self,sm PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
unset PYTHONPATH LTMOR_DATA
apt-get update -qq
apt-get install -qq --no-install-recommends g++ libopenblas0-pthread python3-dev python3-dolfinx \
    python3-dolfinx-real python3-matplotlib python3-paraview python3-scipy python3-slepc4py \
    python3-venv >/dev/null
cp /certificates.crt /etc/ssl/certs/ca-certificates.crt  # Trust what the host trusts.
python3 -m venv --system-site-packages /venv
cd /source
pip install --quiet . h5py hypothesis pytest pytest-timeout pytest-xdist
timeout 300 mpiexec -n 2 ltmor check
cd tests
files="api/test_bad_input.py formats/test_model_file.py fem/test_outputs.py fem/test_paraview.py full/test_time_loop.py"
files="$files linalg/test_linalg.py linalg/test_multigrid.py linalg/test_solvers.py"  # This PETSc has hypre.
python -m pytest -q -n 2 -m "not launches" $files rom/test_parameters.py fem/test_updates.py fem/test_versions.py
python -m pytest -q -n 2 -m "not slow" fem/test_blocks.py offline/test_estimates.py offline/test_growth.py fem/test_refusals.py
python -m pytest -q -rs -m launches fem/test_paraview.py
timeout 900 mpiexec -n 2 python -m pytest -q -x -m parallel -p no:cacheprovider $files
INSIDE

# The mounts exist only in this namespace, so they are gone before the folder is removed.
# shellcheck disable=SC2016
unshare --mount sh -ec 'mount -t proc proc "$0/proc"
mount --rbind /dev "$0/dev"
mount --rbind /sys "$0/sys"
chroot "$0" sh /run.sh' "$root"
