"""The exact master equation of a reaction network on a lattice small enough to enumerate."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

STEPS = {"von-neumann": [(0, 1), (0, -1), (1, 0), (-1, 0)]}
STEPS["moore"] = [*STEPS["von-neumann"], (1, 1), (1, -1), (-1, 1), (-1, -1)]


class MasterEquation:
    """A reaction is (states before, states after, rate)."""

    def __init__(self, shape, species, neighbourhood):
        self.shape, self.species, self.neighbourhood = shape, species, neighbourhood
        self.sites = shape[0] * shape[1]
        self.states = np.array(list(itertools.product(range(species), repeat=self.sites)))
        self.place = species ** np.arange(self.sites)[::-1]
        self.counts = np.stack([(self.states == k).sum(axis=1) for k in range(species)], axis=1)

    def neighbours(self, site):
        if self.neighbourhood == "well-mixed":
            return [other for other in range(self.sites) if other != site]
        (row, column), (rows, columns) = divmod(site, self.shape[1]), self.shape
        steps = STEPS[self.neighbourhood]
        return [(row + r) % rows * columns + (column + c) % columns for r, c in steps]

    def start(self, densities):
        return np.prod(np.array(densities)[self.states], axis=1)

    def jumps(self, sites, before, after, rate):
        origins = np.flatnonzero((self.states[:, sites] == before).all(axis=1))
        targets = origins + (np.subtract(after, before) * self.place[sites]).sum()
        where = np.concatenate([targets, origins]), np.concatenate([origins, origins])
        rates = np.repeat([rate, -rate], len(origins))
        return sparse.csr_array((rates, where), (len(self.states),) * 2)

    def generator(self, reactions):
        total = 0
        for (before, after, rate), site in itertools.product(reactions, range(self.sites)):
            places = [[site, other] for other in self.neighbours(site)] if before[1:] else [[site]]
            for sites in places:
                total = total + self.jumps(sites, before, after, rate / len(places))
        return total

    def step(self, generator, probabilities):
        return expm_multiply(generator, probabilities)

    def pulse(self, probabilities, species, remove, leave=0):
        for site in range(self.sites):
            probabilities = (
                probabilities + self.jumps([site], [species], [leave], remove) @ probabilities
            )
        return probabilities

    def moments(self, probabilities):
        """The counts' means, variances and fourth central moments."""
        mean = probabilities @ self.counts
        return mean, *(probabilities @ (self.counts - mean) ** k for k in (2, 4))
