"""Filling and copying arrays. numba's slices would need its runtime, and long to compile."""

from numpy import uint64

from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.lanes import load, store


@kernel
def fill(array: Array, value: int) -> None:
    """Set every element."""
    for k in range(len(array)):
        array[uint64(k)] = value


@kernel
def copy(source: Array, target: Array, to: int) -> None:
    """Copy a whole array into another, from this place on."""
    for k in range(len(source)):
        target[uint64(to + k)] = source[uint64(k)]


@kernel
def copy_run(source: Array, start: int, target: Array, to: int, length: int) -> None:
    """Copy a run of integers, in vector lanes."""
    i = 0
    while i + 32 <= length:
        store(target, to + i, load(source, start + i, 32))
        i += 32
    if i:
        store(target, to + length - 32, load(source, start + length - 32, 32))
    else:
        for i in range(length):
            target[uint64(to + i)] = source[uint64(start + i)]
