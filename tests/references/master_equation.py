"""The exact master equation of a reaction network on a lattice small enough to enumerate."""

import itertools

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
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


class VaryingMasterEquation(MasterEquation):
    """A rate is a function of `near`, `density` and `t`. The first two are indexed by species."""

    def seen(self, site, origins):
        around = self.states[origins][:, self.neighbours(site)]
        near = [(around == k).mean(axis=1) for k in range(self.species)]
        return near, self.counts[origins].T / self.sites

    def flow(self, reactions):
        moves = []
        for (before, after, function), site in itertools.product(reactions, range(self.sites)):
            places = [[site, other] for other in self.neighbours(site)] if before[1:] else [[site]]
            for sites in places:
                origins = np.flatnonzero((self.states[:, sites] == before).all(axis=1))
                targets = origins + (np.subtract(after, before) * self.place[sites]).sum()
                moves.append((origins, targets, function, self.seen(site, origins), len(places)))

        def derivative(t, probabilities):
            change = np.zeros(len(probabilities))
            for origins, targets, function, seen, ways in moves:
                flux = probabilities[origins] * np.maximum(0, function(*seen, t)) / ways
                change[origins] -= flux
                change[targets] += flux
            return change

        return derivative

    def follow(self, reactions, probabilities, steps):
        """At each step from 0."""
        times = np.arange(steps + 1)
        found = solve_ivp(
            self.flow(reactions), (0, steps), probabilities, t_eval=times, rtol=1e-6, atol=1e-10
        )
        return found.y.T

    def follow_discretely(self, reactions, probabilities, steps):
        found, every = [probabilities], np.arange(len(self.states))
        for t in range(steps):
            joint = found[-1][:, None]  # by the old state, and the new states of the first sites
            for site in range(self.sites):
                own, seen = self.states[:, site], self.seen(site, every)
                chances = np.zeros((len(own), self.species))
                for (before,), (after,), function in reactions:
                    chances[:, after] += (own == before) * np.maximum(0, function(*seen, t))
                chances[every, own] += 1 - chances.sum(axis=1)
                joint = (joint[:, :, None] * chances[:, None]).reshape(len(own), -1)
            found.append(joint.sum(axis=0))
        return np.array(found)
