#!/usr/bin/env bash
# Install whichever of the named needs this machine lacks: venv, build, fortran, cluster, openfoam.
set -euo pipefail

links() { "${CC:-cc}" -x c - -o /dev/null "$@" <<<'int main(void) { return 0; }' 2>/dev/null; }
has() { command -v "$1" >/dev/null; }
python=${PYTHON:-python3}

missing=()
for need in "$@"; do
    case $need in
    venv) "$python" -c "import ensurepip" 2>/dev/null || missing+=(python3-venv) ;;
    build)
        has cc || missing+=(build-essential)
        headers=$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")
        [ -e "$headers/Python.h" ] || missing+=(python3-dev)
        [ -n "${PETSC_DIR:-}" ] || links -lopenblas || links -llapack -lblas || missing+=(libopenblas-dev)
        ;;
    fortran) has gfortran || missing+=(gfortran) ;;
    cluster)
        has ip || missing+=(iproute2)
        has mpirun.openmpi || missing+=(openmpi-bin)
        [ -x /usr/sbin/slurmctld ] && [ -x /usr/sbin/slurmd ] || missing+=(slurmctld slurmd slurm-client)
        ;;
    openfoam)
        has icoFoam || missing+=(openfoam)
        has m4 || missing+=(m4)
        [ -d /usr/share/doc/openfoam-examples/examples ] || missing+=(openfoam-examples)
        ;;
    esac
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
[ "$(id -u)" -eq 0 ] || as_root=(sudo)
if ! has apt-get || { [ "$(id -u)" -ne 0 ] && ! has sudo; }; then
    echo "Install or load these first (Debian's names): ${missing[*]}" >&2
    exit 1
fi
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}"
