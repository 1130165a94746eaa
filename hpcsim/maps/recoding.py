"""From what a file stores to what a map means: no data, scale and offset, classes, and `fill`."""

import math
from decimal import Decimal
from typing import Literal, NamedTuple

import numpy as np

from hpcsim.errors import InputError
from hpcsim.kernels.aliases import Array
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.decimals import as_printed
from hpcsim.maps.readers import Reader, Window, bands_of, is_no_data

# What programs write for no data. One counts as such if no other value comes within a tenth of it.
_MARKERS = [
    -999, -9999, -99999, -999999, -32767, -32768, -(2**31) + 1, -(2**31),
    9999, 99999, 999999, 32767, 65535, 2**31 - 1, 2**32 - 1,
]  # fmt: skip
_HUGE = 9.9e19  # and so does anything beyond this


class Coding(NamedTuple):
    """The keys of a map that say what its values mean."""

    nodata: float | Literal[False] | None = None  # False if every value is a real one
    classes: tuple[tuple[float, float], ...] | None = None  # in order, each with its value
    other: float | None = None
    fill: float | None = None


class Recoded(Reader):
    def __init__(self, source: Reader, coding: Coding, key: str) -> None:
        self._source, self._coding, self._key = source, coding, key
        self.name, self.shape = source.name, source.shape
        self.georeferencing = source.georeferencing
        self.remarks, self.fill = source.remarks, coding.fill
        self.no_data = source.no_data if coding.fill is None else None
        meaning = dict(coding.classes or ()).get(math.nan if self.no_data is None else self.no_data)
        if meaning is not None:
            raise InputError(
                f"{key}.classes lists {self.no_data:g}, which {self.name} declares as no data. Add "
                f"fill = {meaning:g} to give those cells that value, or drop the class for walls"
            )
        # NetCDF often has these in single precision.
        self._scale, self._offset = (
            float(str(np.float32(x))) if abs(x) < 1e30 and float(np.float32(x)) == x else x
            for x in source.scaling
        )

    def describe(self) -> list[str]:
        """Say what is done to the values."""
        (nodata, classes, other, fill), done = self._coding, []
        if nodata is not None and nodata is not False:
            done.append(f"{nodata:g} taken for no data")
        if (self._scale, self._offset) != (1, 0):
            done.append(f"scaled by {self._scale:g} with an offset of {self._offset:g}")
        if classes is not None:
            rest = "" if other is None else f" and the others {other:g}"
            done.append(f"{len(classes)} class{'es' * (len(classes) != 1)} given values{rest}")
        return done if fill is None else [*done, f"no data filled with {fill:g}"]

    def read(self, rect: Rect) -> Window:
        values, missing = self._stored(rect)
        values = self._scaled(values)
        if self._coding.classes is not None:
            values = self._classified(values)
        if self.fill is None:
            return values, missing
        if values.dtype == np.float32 and float(str(np.float32(self.fill))) != self.fill:
            values = as_printed(values)
        return np.where(missing, self.fill, values), np.zeros_like(missing)

    def check_within(self, rect: Rect) -> None:
        """Refuse a class that is not listed, and a no-data value that is not declared."""
        self._source.check()
        suspects, unlisted, low, high = set[float](), set[float](), 0.0, 0.0
        for band in bands_of(rect):
            values, missing = self._stored(band)
            values = values[~missing & np.isfinite(values)]
            if self._coding.classes is not None:
                values = np.unique(values)
                values = values[np.isnan(self._classified(self._scaled(values), listed=True))]
                if self._coding.other is None and len(unlisted) < 100:
                    unlisted |= {*self._scaled(values)[:100].tolist()}
            if len(values) and max(-float(values.min()), float(values.max())) >= 900:
                values = values.astype(float)
                odd = np.isin(values, _MARKERS) | (np.abs(values) > _HUGE)
                suspects |= {*np.unique(values[odd])[:100].tolist()}
                values = values[~odd]
            low = min(low, float(values.min(initial=0)))
            high = max(high, float(values.max(initial=0)))
        if unlisted:
            listed = ", ".join(f"{value:.7g}" for value in sorted(unlisted)[:12])
            raise InputError(
                f"{self._key}.classes does not list {listed}{', ...' * (len(unlisted) > 12)}, "
                f"which {self.name} has. List each, or add other = 0"
            )
        for value in sorted(suspects) if self._coding.nodata is not False else ():
            is_mask = low == high == 0 < value  # black and white
            if abs(value) > _HUGE or not (is_mask or low <= 0.9 * value <= high):
                text = f"{value:.7g}" if abs(value) > _HUGE else f"{value:.0f}"
                raise InputError(
                    f"{self.name} holds {text}, which usually stands for no data, but does not "
                    f"declare it. Write {self._key} = {{ file = ..., nodata = {text} }}, or "
                    "nodata = false if it is a real value"
                )

    def _stored(self, rect: Rect) -> Window:
        values, missing = self._source.read(rect)
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.name} holds {values.dtype}, and a map needs real numbers")
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if values.dtype == np.float16:
            values = values.astype(str).astype(np.float32)
        if self._coding.nodata is not False:
            missing = missing | is_no_data(values, self._coding.nodata)
        missing = missing | (values != values)
        return np.where(missing, values.dtype.type(0), values), missing

    def _scaled(self, values: Array) -> Array:
        if (self._scale, self._offset) == (1, 0):
            return values
        scaled = _doubles(values) * self._scale + self._offset
        if values.dtype == np.float32:
            with np.errstate(over="ignore"):
                return scaled.astype(np.float32)
        # Whole numbers give decimals: 7 times 0.1 is 0.7, and not 0.7000000000000001.
        exponents = [Decimal(repr(x)).as_tuple().exponent for x in (self._scale, self._offset)]
        places = max(-one if isinstance(one, int) else 99 for one in exponents)
        whole = (values == np.floor(_doubles(values))) & (places < 10)
        return np.where(whole, scaled.round(min(10, max(0, places))), scaled)

    def _classified(self, values: Array, listed: bool = False) -> Array:
        """Return each value's class, or NaN if it has none. With `listed`, `other` is left out."""
        keys, meanings = np.array([*(self._coding.classes or ()), (math.inf, math.nan)]).T
        places = keys[:-1].searchsorted(values := _doubles(values))
        other = math.nan if listed or self._coding.other is None else self._coding.other
        return np.where(keys[places] == values, meanings[places], other)


def _doubles(values: Array) -> Array:
    return as_printed(values) if values.dtype == np.float32 else values.astype(float)
