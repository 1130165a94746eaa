"""Which species each value of a classified image stands for."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError, choose_name, match_name, shown
from hpcsim.experiment import parsing
from hpcsim.maps.files import MapFile


class Legend:
    """Without `classes`, the values are the species' places in their list, from 0."""

    def __init__(self, species: Sequence[str], classes: Mapping[object, str] | None) -> None:
        self._species, self._other, self._codes = species, -1, dict[float, int]()
        names = [*species, "wall"]  # as in a region, the wall is one more species
        for value, name in (classes or dict(enumerate(species))).items():
            code = names.index(
                choose_name(name, dict.fromkeys(names), "--classes: unknown species")
            )
            if match_name(str(value), ["other"]):
                self._other = code
            else:
                self._codes[parsing.number(str(value), "a value of --classes", -1e30, 1e30)] = code

    def read(self, image: MapFile) -> NDArray[np.uint8]:
        """Give each site its species, or the wall where there are no data."""
        if image.no_data in self._codes and self._codes[image.no_data] < len(self._species):
            text, name = f"{image.no_data:g}", self._species[self._codes[image.no_data]]
            raise InputError(
                f"{image.name} declares {text} as no data, but that is also the value of {name}. "
                f"Give --fill {text} if those cells are {name}, or {text}=wall in --classes"
            )
        sites = np.empty(image.shape, np.uint8)
        for band in image.bands():
            values, missing = image.read(band)
            codes = np.full(band.shape, self._other, np.int16)
            for value, code in self._codes.items():
                codes[values == value] = code
            codes[missing] = len(self._species)
            if (codes < 0).any():
                raise self._unlisted(image, np.unique(values[codes < 0]).tolist())
            sites[band.slices] = codes
        if (sites == len(self._species)).all():
            raise InputError(f"{image.name} has only walls")
        return sites

    def _unlisted(self, image: MapFile, values: list[float]) -> InputError:
        listed = ", ".join(f"{value:g}" for value in values[:6]) + ", ..." * (len(values) > 6)
        example = shown(f"{values[0]:g}={self._species[-1]},other={self._species[0]}")
        return InputError(
            f"{image.name} has values that stand for no species: {listed}. An image must be "
            f"classified, with its species numbered from 0 or named as in --classes {example}"
        )
