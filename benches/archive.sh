#!/usr/bin/env bash
# Installs EQcorrscan from PyPI into a virtual environment of its own, and runs archive.py.
# It needs a C compiler and FFTW's headers (Debian: libfftw3-dev).
set -euo pipefail
cd "$(dirname "$0")"
venv=${EQCORRSCAN_VENV:-../target/bench/venv}
if ! "$venv/bin/python" -c 'import eqcorrscan' 2>/dev/null; then
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet numpy cython wheel setuptools
    "$venv/bin/pip" install --quiet --no-build-isolation eqcorrscan==0.5.2
fi
exec "$venv/bin/python" archive.py
