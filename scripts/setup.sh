#!/usr/bin/env bash
# Install the package with its development tools, and print the path of the Python that has them.
# That is the active environment if it has DOLFINx 0.11, and otherwise .venv in the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."

has_dolfinx() {
  "$1" -c 'from mpi4py import MPI
import dolfinx, sys
sys.exit(not dolfinx.__version__.startswith("0.11."))' 2>/dev/null
}

# A pyenv shim can exist and still fail, so each candidate is run.
new_python() {
  for candidate in python3.12 python3.13 python3 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do
    if "$candidate" -c 'import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "No Python 3.12 or newer with venv was found. Install one, or activate an environment" \
    "that has DOLFINx 0.11." >&2
  return 1
}

apt_install() {
  [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null || return 1
  (apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@") >&2
}

if has_dolfinx python3; then
  python=$(python3 -c 'import sys; print(sys.executable)') extras=dev
else
  python=$PWD/.venv/bin/python extras=solver,dev
  if ! "$python" -m pip --version >/dev/null 2>&1; then
    base=$(new_python)
    "$base" -m venv --clear .venv
  fi
fi

stamp="$("$python" -c 'import sys; print(sys.prefix)') $PWD $(cksum <pyproject.toml)"
if [ "$(cat build/setup.stamp 2>/dev/null)" != "$stamp" ] || ! "$python" -m pytest --version >/dev/null 2>&1; then
  echo "Installing into the environment of $python; the first time takes some minutes." >&2
  "$python" -m pip install --quiet --editable ".[$extras]" >&2
  mkdir -p build
  echo "$stamp" >build/setup.stamp
fi

# Gmsh's wheel links to X and OpenGL libraries that a bare server lacks.
if ! "$python" -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("gmsh"))'; then
  echo "Gmsh has no wheel for this machine. To read its files, install conda-forge's python-gmsh." >&2
elif ! "$python" -c 'import gmsh' 2>/dev/null; then
  libraries="libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1"
  if ! apt_install $libraries; then
    echo "Gmsh cannot load. On Debian or Ubuntu: sudo apt-get install $libraries" >&2
    exit 1
  fi
fi

# The tests of exported circuits run these, and skip without them.
tools=
command -v cc >/dev/null || tools="gcc libc6-dev"
command -v ngspice >/dev/null || tools="${tools:+$tools }ngspice"
if [ -n "$tools" ] && ! apt_install --no-install-recommends $tools; then
  echo "Some tests need more tools. On Debian or Ubuntu: sudo apt-get install $tools" >&2
fi
echo "$python"
