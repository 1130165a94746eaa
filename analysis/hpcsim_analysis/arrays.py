"""Names for the kinds of arrays that the analysis passes round."""

from types import EllipsisType

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

_Along = int | np.integer | slice | range | list[int] | Integers | Flags | EllipsisType | None
Index = _Along | tuple[_Along, ...]
