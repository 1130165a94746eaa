"""Names for the types that only numba can know. All other code is written without `Any`."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Kernel = Callable[..., Any]  # a function that compiled code can call
Lanes = Any  # a vector of integers: see `lanes.py`
Record = Any  # one element of a structured array, whose fields a kernel reads as attributes
Array = NDArray[Any]  # of records, or of a type for which the kernel is compiled anew each time
Rules = Any  # whatever a model's `rules` returns
State = Any  # a named tuple of arrays, which differs between engines
Number = Any  # a parameter's value: an int, a float or None, as its `Parameter` says
