#!/bin/bash
# Installs from a wheel and from a git URL, and uses each from an empty folder: first with no
# extras, and then with them.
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
    "$1/bin/python" -m pip install -q "${@:3}" "hpcsim @ $2"
    (
        cd "$1"
        export PATH="$PWD/bin:$PATH" MPI4PY_LIBMPI=/no/such/libmpi.so
        hpcsim --version
        hpcsim run itoh-press --set replicas=20
        hpcsim-analyze report itoh-press.h5 -o report.html
        grep -q "Response to the perturbations" report.html
        printf 'ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n3 4\n' >map.asc
        mapped=(arid-hills --set maps.height.file=map.asc)
        if hpcsim plan "${mapped[@]}" 2>refused.txt; then exit 1; fi
        grep -F "hpcsim[rasters]" refused.txt

        unset MPI4PY_LIBMPI
        python -m pip install -q "hpcsim[mpich,rasters] @ $2"
        hpcsim plan "${mapped[@]}"
        mpiexec -n 2 hpcsim run itoh-press --set replicas=40 --extend
    )
}
try from-wheel "file://$(realpath hpcsim-*.whl)"
try from-git "git+file://localhost$checkout" -c "$PWD/lowest.txt"

from-git/bin/python -m pip install -q -c lowest.txt pytest pytest-timeout hypothesis h5netcdf
from-git/bin/python -m pytest -q -p no:cacheprovider -W default \
    "$checkout"/tests/{analysis,formats,dynamics/test_recording.py} -k "not calibration"
