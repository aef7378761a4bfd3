#!/usr/bin/env bash
# Add MPI, mpi4py, PETSc and petsc4py to the virtual environment given as $1.
#
# An MPI on PATH and $PETSC_DIR are used where they exist. What has to be built goes into a
# per-user cache: PETSc's libraries name the folder they were built in, so that folder must
# outlive any one clone.
set -euo pipefail

venv=$(cd "$1" && pwd -P)
python=$venv/bin/python
petsc_version=3.26
oldest_petsc=3.20
mpich_version=5.0.2

petsc_is_at_least() { printf '%s\n' "$1" "$petsc_version" | sort -CV; }

# Look for the site's MPI outside any environment that holds links from this script.
site_path=$(tr : '\n' <<<"$PATH" | while read -r folder; do
    [ "$folder" -ef "$venv/bin" ] || [ -e "$folder/../parallel-stack" ] || echo "$folder"
done | paste -sd:)
site_mpicc=${MPICC:-$(PATH=$site_path command -v mpicc || true)}
# Debian's runtime-only Open MPI, which other packages pull in, has an mpicc but no headers.
if [ -n "$site_mpicc" ] && ! "$site_mpicc" -E -x c - <<<'#include <mpi.h>' >/dev/null 2>&1; then
    site_mpicc=
fi
if [ -z "$site_mpicc" ] && [ -n "${PETSC_DIR:-}" ]; then
    echo "PETSC_DIR is set but mpicc is not on PATH: load the MPI that PETSc was built with." >&2
    exit 1
fi

if [ -n "${PETSC_DIR:-}" ]; then
    # petsc4py's major and minor version must be PETSc's.
    petsc_version=$(awk '/define PETSC_VERSION_(MAJOR|MINOR) /{print $3}' \
        "$PETSC_DIR/include/petscversion.h" | paste -sd.) || true
    if ! petsc_is_at_least "$oldest_petsc"; then
        echo "PETSC_DIR must hold PETSc $oldest_petsc or later, and holds ${petsc_version:-none}." \
            "Load a newer one, or unset PETSC_DIR to have one compiled." >&2
        exit 1
    fi
fi

identity="$petsc_version $mpich_version $("$python" -V) $(uname -m)"
identity+=" $site_mpicc ${PETSC_DIR:-} ${PETSC_ARCH:-}"
cache=${SPARSEFR_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/sparsefr}
stack=$cache/parallel-$(cksum <<<"$identity" | cut -d' ' -f1)

build_stack() {
    rm -rf "$stack"
    "$python" -m venv "$stack"
    local pip=("$stack/bin/python" -m pip --quiet --no-cache-dir)
    local petsc4py="petsc4py==$petsc_version.*"
    local glue="-O0 -g0" # the bindings are huge files that gain little from optimisation
    export PATH=$stack/bin:$site_path
    # Cython 3.1 and 3.3 and setuptools 81 each broke the petsc4py releases before them.
    local builders=("cython<3.4" "setuptools<85")
    petsc_is_at_least 3.26 || builders=("cython<3.1" "setuptools<75")
    "${pip[@]}" install --upgrade pip wheel numpy "${builders[@]}"
    if [ -n "$site_mpicc" ]; then
        export MPICC=$site_mpicc
        CFLAGS=$glue "${pip[@]}" wheel --no-deps --no-binary mpi4py -w "$stack/wheels" mpi4py
    else
        "${pip[@]}" install "mpich==$mpich_version"
        "${pip[@]}" wheel --no-deps -w "$stack/wheels" mpi4py
    fi
    if [ -z "${PETSC_DIR:-}" ]; then
        echo "Compiling PETSc into $stack (once, about ten minutes)"
        PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-debugging=0 \
            --with-64-bit-indices --with-x=0" "${pip[@]}" install "petsc==$petsc_version.*"
    fi
    echo "Compiling petsc4py"
    CFLAGS=$glue "${pip[@]}" wheel --no-deps --no-build-isolation -w "$stack/wheels" "$petsc4py"
    touch "$stack/complete"
}

mkdir -p "$cache"
(
    flock 9 2>/dev/null || echo "No lock can be had on $cache. Run one install at a time." >&2
    [ -e "$stack/complete" ] || build_stack
) 9>"$stack.lock"

if [ "$(cat "$venv/parallel-stack" 2>/dev/null)" != "$stack" ]; then
    packages=$("$python" -c "import sysconfig; print(sysconfig.get_path('platlib'))")
    # Links, not a second install: mpi4py and PETSc must load the very same libmpi. Their metadata
    # is linked too, or pip would miss them and install others through the links, into the cache.
    shared() {
        (cd "$1" && ls -d bin/{mpiexec,mpirun,hydra_pmi_proxy,mpicc} include/{mpi,mpi_proto}.h \
            lib/{libmpi.so,libmpi.so.12,mpich} \
            "${packages#"$venv/"}"/{petsc,{petsc,mpich}-*.dist-info} 2>/dev/null) || true
    }
    shared "$venv" | while read -r name; do
        if [ -L "$venv/$name" ]; then rm "$venv/$name"; fi
    done
    "$python" -m pip uninstall --quiet --quiet --yes petsc mpich
    "$python" -m pip install --quiet --no-deps --force-reinstall "$stack"/wheels/*.whl
    mkdir -p "$venv/include" # pip deletes it with the last header
    shared "$stack" | while read -r name; do ln -sT "$stack/$name" "$venv/$name"; done
    "$python" -m pip install --quiet numpy
    echo "$stack" >"$venv/parallel-stack"
fi
"$python" -c "from petsc4py import PETSc; from mpi4py import MPI"
