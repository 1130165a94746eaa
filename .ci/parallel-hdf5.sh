#!/bin/bash
# Makes an environment as on a cluster: Debian's Open MPI, and h5py built against parallel HDF5.
set -euo pipefail
venv=$1
"${PYTHON:-python3}" -m venv "$venv"
pip="$venv/bin/python -m pip install -q"
$pip mpi4py numpy cython "setuptools>=77" wheel pkgconfig packaging
CC=mpicc CFLAGS="-O0 -g0" HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    $pip --no-build-isolation --no-cache-dir --no-binary=h5py h5py
$pip -e '.[test]'
"$venv/bin/python" -c 'import h5py; assert h5py.get_config().mpi'
