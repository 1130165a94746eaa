#!/bin/bash
# Installs from a wheel and from a git URL, with no extras, and uses each from an empty folder.
# The git install has every dependency at its lower bound.
set -euo pipefail
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$checkout/.venv/bin/python" -m pip wheel -q --no-deps -w . "$checkout"
"$checkout/.venv/bin/python" - "$checkout/pyproject.toml" >lowest.txt <<'PYTHON'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    print(*tomllib.load(file)["project"]["dependencies"], sep="\n")
PYTHON
sed -i 's/>=/==/' lowest.txt

try() {
    "$checkout/.venv/bin/python" -m venv "$1"
    "$1/bin/python" -m pip install -q "${@:2}"
    (
        cd "$1"
        export PATH="$PWD/bin:$PATH" MPI4PY_LIBMPI=/no/such/libmpi.so
        hpcsim --version
        hpcsim run itoh-press --set replicas=20
        hpcsim-analyze report itoh-press.h5 -o report.html
        grep -q "Response to the perturbations" report.html
    )
}
try from-wheel hpcsim-*.whl
try from-git -c lowest.txt "git+file://$checkout"

from-git/bin/python -m pip install -q -c lowest.txt pytest pytest-timeout hypothesis h5netcdf
from-git/bin/python -m pytest -q -p no:cacheprovider -W default \
    "$checkout"/tests/{analysis,formats,dynamics/test_recording.py}
