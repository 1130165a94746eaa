"""How many of the individuals that each replica's pulses bring have found room."""

import numpy as np

from hpcsim.experiment.point import Point
from hpcsim.kernels.aliases import Array


class Shortfalls:
    """A replica's table has a row for each of the point's additions, and the columns SHORTFALLS."""

    def __init__(self, point: Point) -> None:
        self._additions, self._species = point.additions, point.model.species
        self._tables: dict[int, Array] = {}
        self.first: tuple[int, str] | None = None  # its replica, and in words

    def of(self, replica: int) -> Array:
        """Return a replica's table so far."""
        return self._tables.get(replica, np.zeros((len(self._additions), 3), np.int64))

    def take(self, replicas: range) -> dict[int, Array]:
        """Take the tables of replicas that have ended, as far as their pulses have added any."""
        return {one: self._tables.pop(one) for one in [*self._tables] if one in replicas}

    def restore(self, replica: int, table: list[list[int]] | None) -> None:
        """Take up a checkpoint's table. An extension may have made further additions."""
        self._tables.clear()
        if table:
            self._tables[replica] = self.of(replica)
            self._tables[replica][: len(table)] = table

    def count(self, replica: int, pulse: int, step: int, added: Array) -> None:
        """Note how many of each species this pulse has just added."""
        for k, (number, species, wanted) in enumerate(self._additions):
            if number != pulse:
                continue
            row = self._tables.setdefault(replica, self.of(replica))[k]
            placed, (_, unplaced, first_step) = added[self._species.index(species)], row
            if placed < wanted:
                share = f"{placed:,} of {wanted:,} {species}"
                words = f"at step {step}, pulse.{pulse + 1} has room for only {share}"
                self.first = self.first or (replica, words)
                row[1:] = unplaced + wanted - placed, first_step if unplaced else step
            row[0] += placed
