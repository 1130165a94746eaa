"""Copying a short run of an array, in vector lanes."""

from numpy import uint64

from hpcsim.kernels.aliases import Array
from hpcsim.kernels.jit import kernel
from hpcsim.kernels.lanes import load, store


@kernel
def copy_run(source: Array, start: int, target: Array, to: int, length: int) -> None:
    i = 0
    while i + 32 <= length:
        store(target, to + i, load(source, start + i, 32))
        i += 32
    if i:
        store(target, to + length - 32, load(source, start + length - 32, 32))
    else:
        for i in range(length):
            target[uint64(to + i)] = source[uint64(start + i)]
