#!/usr/bin/env bash
# Runs a Windows CPython under Wine with these arguments, and first sets it up if need be.
# Needs Debian or Wine 8, micromamba, and the project's .venv.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
home=$root/.venv/windows
export WINEPREFIX=$home/prefix WINEARCH=win64 WINEDEBUG=-all
# Wine would download Mono and Gecko, and its C runtime lacks `crealf`, which NumPy needs.
export WINEDLLOVERRIDES='mscoree,mshtml=;ucrtbase=n,b'
python=$WINEPREFIX/drive_c/Python

install_wine() {
  as_root=()
  [ "$(id -u)" -eq 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends wine wine64
}

install_python() {
  command -v micromamba >/dev/null || {
    echo "The Windows Python comes from conda-forge: install micromamba first." >&2
    exit 1
  }
  echo "Setting up a Windows Python in $home"
  rm -rf "$home"
  mkdir -p "$home"
  wine winecfg -v win10 >/dev/null 2>&1
  wineserver -w
  # From 3.12 `shutil.copy2` calls CopyFile2, which Wine 8 lacks.
  micromamba create -y -q --platform win-64 -p "$python" --override-channels -c conda-forge python=3.11
  # pip judges markers by the host, so Windows' own dependencies are named. Wine 8 cannot load
  # pydantic-core, on which newer Typers rest.
  "$root/.venv/bin/python" -m pip install -qq --target "$python/Lib/site-packages" --upgrade \
    --platform win_amd64 --python-version 3.11 --only-binary=:all: \
    "$root[lsp]" 'typer<0.22' colorama tzdata pytest pytest-asyncio pytest-xdist hypothesis openpyxl
  rm -r "$python"/Lib/site-packages/reldsl
  touch "$home/installed"
}

command -v wine >/dev/null || install_wine
[ "$home/installed" -nt "$root/pyproject.toml" ] || install_python

# It fails if an earlier call has left one running, which serves as well.
wineserver -p || true
trap 'wineserver -k' EXIT
# Wine's services start now, or they would inherit the pipe below and hold it open.
wineboot >/dev/null 2>&1
# Python ends at once if a standard stream is a Unix file, so all are pipes.
: | WINEPATH='C:\Python;C:\Python\Library\bin' PYTHONPATH="Z:$PWD" PYTHONDONTWRITEBYTECODE= \
  wine 'C:\Python\python.exe' "$@" 2>&1 | sed -u 's/\r$//'
