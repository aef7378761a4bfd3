#!/usr/bin/env bash
# Unpack petsc4py's demos of time stepping into the virtual environment given as $1.
set -euo pipefail

stack=$(cat "$1/parallel-stack")
version=$("$1/bin/python" -c "import petsc4py; print(petsc4py.__version__)")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# pip reads the source's metadata, which needs the environment that built petsc4py.
PATH=$stack/bin:$PATH "$stack/bin/python" -m pip download --quiet --no-deps --no-build-isolation \
    --no-binary petsc4py --dest "$work" "petsc4py==$version"
tar -xzf "$work"/petsc4py-*.tar.gz -C "$work"
mv "$(dirname "$(find "$work" -name vanderpol.py)")" "$1/petsc4py-demos"
