"""One replica's maps on one rank: its walls, landscape and zones, its start, and local pulses."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcsim.engines.interface import Region, Start
from hpcsim.engines.site_classes import SiteClasses
from hpcsim.errors import ModelError
from hpcsim.experiment.perturbations import Pulse
from hpcsim.experiment.point import Point
from hpcsim.experiment.stages import Stage
from hpcsim.formulas.language import Formula
from hpcsim.formulas.places import is_random
from hpcsim.formulas.terms import TIME, Term, Undefined, follows_time, substitute
from hpcsim.kernels.aliases import Array
from hpcsim.kernels.random import folded
from hpcsim.lattice.subdomain import Rect, Subdomain
from hpcsim.maps.choosing import Mask
from hpcsim.maps.placing import NOBODY, Amounts, Placer
from hpcsim.maps.rasteriser import Rasteriser
from hpcsim.parallel.group import Group

_RANDOM_HABITAT = (
    " that one replica has drawn. Give densities, or give every replica's habitat the same size "
    "with top(...)"
)


class _OnSubdomain:
    """A start that has been worked out for the owned sites."""

    def __init__(self, planes: Array, origin: tuple[int, int]) -> None:
        self.planes, self.origin = planes, origin
        self.path: Path | None = None
        self.largest = planes.max(axis=(-2, -1))

    def read(self, rect: Rect) -> Array:
        return self.planes[(..., *rect.moved(-self.origin[0], -self.origin[1]).slices)]


class Fields:
    """Its methods are collective. After each, the caller renews the halo."""

    def __init__(
        self, point: Point, subdomain: Subdomain, region: Region, group: Group, room: Array
    ) -> None:
        """It keeps `room` up to date: the habitable sites and bonds, and each zone's sites."""
        self._point, self._subdomain, self._region, self._group = point, subdomain, region, group
        self._rasteriser, self._room = Rasteriser(point.field_spec.files, subdomain, group), room
        self._placer = Placer(point.model, self._rasteriser, group)
        self._lived_in = False
        self._shown: dict[str, tuple[Term, ...]] = {}  # what the region has been given
        self._classes = SiteClasses()  # of the covariates among that
        self.walls: Mask = self._rasteriser.void

    def turn_to(self, key: np.uint64, cleared: bool) -> None:
        """Turn to another replica. A region that has been `cleared` must be given all again."""
        self._rasteriser.key, self._lived_in = key, False
        kept = {
            name: terms for name, terms in self._shown.items() if not any(map(is_random, terms))
        }
        self._shown = kept if "habitat" in kept and not cleared else {}

    def update(self, stage: Stage, step: int) -> bool:
        """Bring the maps up to this step. True if the walls have changed."""
        maps, region = stage.maps, self._region
        moved = self._is_new("habitat", step, maps.habitat)
        if moved:
            habitable = self._rasteriser.mask("the habitat", self._shown["habitat"][0])
            self._set_walls(np.logical_not(habitable, out=habitable), step)
            self._shown = {"habitat": self._shown["habitat"]}
        self._lived_in = True
        if self._is_new("zones", step, *maps.zones) and maps.zones:
            owned = self._subdomain.owned.slices
            zones = [(zone & ~self.walls)[owned] for zone in self.zones()]
            sites = np.array([np.count_nonzero(zone) for zone in zones])
            self._group.add_up(sites)
            self._room[2:] = sites
            region.set_zones(zones)
        if maps.landscape is not None and self._is_new("landscape", step, maps.landscape):
            term, limits = self._shown["landscape"][0], self._point.model.landscape_limits
            region.set_landscape(self._within("landscape", term, *limits))
        classes = stage.dynamics.site_classes
        if self._is_new("covariates", step, *classes.covariates) | (classes != self._classes):
            self._give_covariates(classes)
        return moved

    def zones(self) -> Iterator[Mask]:
        """Yield each zone's mask."""
        each = zip(self._point.record.zones, self._shown["zones"], strict=True)
        return (self._rasteriser.mask(f"the zone {name}", term) for name, term in each)

    def map_values(self, name: str) -> Array:
        """Return a map's values at the start, with NaN where there are no data."""
        term = _at(self._point.before.maps.meanings[name], 0)
        return np.where(self._rasteriser.void, np.nan, self._rasteriser.plane(term))

    def formula_values(self, formula: Formula, stage: Stage, step: int) -> Array:
        """Return a formula's values on the subdomain at a step."""
        return self._rasteriser.plane(self._term(formula, "a formula", stage, step))

    def expect_room(self) -> None:
        """Refuse a start whose counts do not fit on the habitat."""
        model, counts, room = self._point.model, self._point.start.counts.clip(0), self._room[0]
        most = counts.sum() if model.one_a_site else counts.max() * (not model.unbounded)
        if self._point.domain.has_walls and most > room:
            random = is_random(self._point.before.maps.habitat)
            raise ModelError(
                f"the {most:,} individuals in [initial] do not fit on the {room:,} habitable sites"
                + _RANDOM_HABITAT * random
            )

    def start(self, key: np.uint64) -> None:
        start, model, subdomain = self._point.start, self._point.model, self._subdomain
        stage, walls = self._point.before, self.walls
        if start.lattice is not None:
            planes = self._given_start(start)
        else:
            densities: dict[int, Term] = {k: one for k, one in enumerate(start.stated) if one > 0}
            for k, formula in start.formulas.items():
                densities[k] = self._term(formula, f"initial.{model.species[k]}", stage, 0)
            counts = {k: int(count) for k, count in enumerate(start.counts) if count > 0}
            amounts = Amounts("initial", dict(sorted(densities.items())), counts)
            room = int(self._room[0])
            single = model.one_a_site or not model.unbounded
            if model.one_a_site:
                fillers = dict.fromkeys(start.fillers, 1 / max(1, len(start.fillers)))
                mixed = counts and start.formulas and fillers
                place = self._placer.round_densities if mixed else self._placer.one_a_site
                planes = place(amounts, ~walls, key, fillers, max(1, room))
            else:
                each = len(model.species)
                planes = self._placer.any_number(
                    amounts, [~walls] * each, [single] * each, key, not single
                )
        planes[..., walls] = len(model.species) if model.one_a_site else 0
        self._region.start(start._replace(lattice=_OnSubdomain(planes, subdomain.origin)), key)

    def pulse(self, pulse: Pulse, name: str, stage: Stage, step: int, key: np.uint64) -> Array:
        """Remove and then add, and return how many of each species have been added."""
        model, weights = self._point.model, None
        where: Term = 1.0
        if pulse.where:
            where = self._term(pulse.where, f"{name}.where", stage, step)
            weights = self._within(f"{name}.where", where, 0, 1)
        if pulse.remove:
            self._region.pulse(pulse.removal(model)._replace(where=weights), key)
        if not pulse.add:
            return np.zeros(len(model.species), np.int64)
        densities, counts = {}, {}
        for species, amount in pulse.add.items():
            k = model.species.index(species)
            if isinstance(amount, int):
                counts[k] = amount
            else:
                densities[k] = self._term(amount, f"{name}.add.{species}", stage, step)
        added = self._add(Amounts(f"{name}.add", densities, counts, where), folded(key, -2))
        self._group.add_up(added)
        return added

    def _add(self, amounts: Amounts, key: np.uint64) -> Array:
        model, now, owned = self._point.model, self._region.snapshot(), self._subdomain.owned.slices
        if model.one_a_site:
            free = now == model.species.index(model.empty or "")
            chosen = self._placer.one_a_site(amounts, free, key, {}, 0)[owned]
            np.copyto(now[owned], chosen, where=chosen != NOBODY)
            if (chosen != NOBODY).any():
                self._region.disturb()
            return np.array([np.count_nonzero(chosen == k) for k in range(len(model.species))])
        single = [name == model.cover for name in model.species]
        places = [
            ~self.walls & (now[k] == 0) if one else ~self.walls for k, one in enumerate(single)
        ]
        heads = self._placer.any_number(amounts, places, single, key, crowded=False)
        self._region.add(heads, key)
        return np.array([plane[owned].sum() for plane in heads], np.int64)

    def _given_start(self, start: Start) -> Array:
        model, subdomain = self._point.model, self._subdomain
        assert start.lattice is not None
        shape = subdomain.shape if model.one_a_site else (len(model.species), *subdomain.shape)
        planes = np.zeros(shape, np.uint8 if model.one_a_site else np.uint32)
        inside = Rect(0, subdomain.domain.shape[0], 0, subdomain.domain.shape[1])
        for band in subdomain.bands(2**20):
            if part := band.moved(*subdomain.origin).overlap(inside):
                own = part.moved(-subdomain.origin[0], -subdomain.origin[1])
                planes[(..., *own.slices)] = start.lattice.read(part)
        return planes

    def _set_walls(self, walls: Mask, step: int) -> None:
        model, domain, subdomain = self._point.model, self._point.domain, self._subdomain
        if self._lived_in and model.one_a_site and not model.empty and (self.walls & ~walls).any():
            raise ModelError(
                f"habitat comes back at step {step}, and would be empty, but the model has no "
                "background"
            )
        self.walls, room, reach = walls, np.zeros(2, np.int64), domain.stencil.reach
        for band in subdomain.bands(2**20):
            rows = ~walls.take(range(band.top, band.bottom + reach), 0, mode="wrap")
            columns = band.slices[1]
            here = rows[:-reach, columns]
            room[0] += np.count_nonzero(here)
            for down, across in domain.stencil.forward:
                other = np.roll(rows[down : len(here) + down], -across, 1)[:, columns]
                room[1] += np.count_nonzero(here & other)
        self._group.add_up(room)
        if not room[0] and not self._point.in_a_sweep and self._has_one_habitat():
            raise ModelError(self._point.field_spec.why_empty())
        self._room[:2] = room
        if domain.has_walls:
            self._region.set_walls(walls, int(room[0]))

    def _has_one_habitat(self) -> bool:
        """Say whether it is the same in every replica and at every step."""
        first, *others = {stage.maps.habitat for stage in (self._point.before, *self._point.stages)}
        return not (others or is_random(first) or follows_time(first))

    def _give_covariates(self, classes: SiteClasses) -> None:
        self._classes, terms = classes, self._shown["covariates"]
        for lines, planes in self._rasteriser.bands(terms) if terms else ():
            planes = [np.where(self.walls[lines], 0, plane) for plane in planes]
            self._region.set_covariates(lines.start, classes, planes)

    def _within(self, name: str, term: Term, low: float, high: float) -> Array:
        """Return a term's values, which must lie within these limits, and are 0 on walls."""
        plane = np.where(self.walls, np.float32(0), self._rasteriser.plane(term))
        wrong = ~self.walls & ~((plane >= low - 1e-7) & (plane <= high + 1e-7))
        must = f"from {low:g} to {high:g}" if high < 1e30 else f"finite, and at least {low:g}"
        self._rasteriser.expect(name, wrong, plane, must=must)
        return plane.clip(low, high)

    def _term(self, formula: Formula, key: str, stage: Stage, step: int) -> Term:
        return _at(self._point.field_spec.term(formula, stage.maps.meanings, key), step)

    def _is_new(self, name: str, step: int, *terms: Term) -> bool:
        before, self._shown[name] = self._shown.get(name), tuple(_at(term, step) for term in terms)
        return before != self._shown[name]


def _at(term: Term | None, step: int) -> Term:
    assert term is not None
    try:
        return substitute(term, {TIME: float(step)})
    except Undefined as error:
        raise ModelError(f"at step {step}, a map {error}") from None
