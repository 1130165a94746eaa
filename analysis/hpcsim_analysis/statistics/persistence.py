"""The value of a key at which half of the replicas lose a species: a median effective dose."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from hpcsim_analysis.arrays import Floats
from hpcsim_analysis.reading.file import STOPPED_EXTINCT
from hpcsim_analysis.reading.point import Point
from hpcsim_analysis.statistics.samples import Estimate, ratio

_LEVEL = 0.95  # of all intervals
_RESAMPLES = 1000
_PRIOR = 1 / 3  # of a replica with each outcome, at each value


def losses_by_replica(points: Sequence[Point], species: int) -> Floats:
    """Return by replica and point 1 if the species is lost by the last step, 0 if not, or NaN.

    The points of a paired sweep share their rows. A point has none if some fate is unknown.
    """
    rows: dict[tuple[int, ...], int] = {}
    table = np.full((sum(point.whole for point in points), len(points)), np.nan)
    for k, point in enumerate(points):
        fates, apart = point.fates, 0 if point.setup.paired else k
        lost = (fates.times[:, species] >= 0) & ~fates.at_end[:, species]
        undecided = (point.of_replicas("ending") == STOPPED_EXTINCT) & ~lost
        if fates.known[species] and not (undecided & (point.last_steps < point.steps)).any():
            table[[rows.setdefault((apart, *one), len(rows)) for one in point.identities()], k] = (
                lost
            )
    return table[: len(rows)]


def median_dose(values: Floats, lost: Floats, lasting: int) -> Estimate:
    """Estimate where the isotonic regression of the share that is lost passes a half.

    The error is by the Bayesian bootstrap of the rows. `lasting` is 1 if the species does better
    at higher values, and otherwise -1.
    """
    known = np.isfinite(lost).any(axis=0)
    values, lost = values[known][::-lasting], lost[:, known][:, ::-lasting]
    patterns, counts = np.unique(
        np.nan_to_num(lost, nan=-1).astype(np.int8), axis=0, return_counts=True
    )
    outcomes = np.stack([patterns == 0, patterns == 1]).astype(float)
    kept, gone = counts @ outcomes
    # The regression passes a half where the running sum of this excess is lowest.
    excess = np.cumsum(np.append(0, gone - kept))
    if len(values) < 2 or excess[1:-1].min() > min(excess[0], excess[-1]):
        return Estimate.gap()
    k = int(excess[1:-1].argmin())
    if not gone[: k + 1].any() and not kept[k + 1 :].any():  # complete separation
        return within(*values[k : k + 2])
    random = np.random.default_rng(0)
    weighted = random.gamma(counts, size=(_RESAMPLES, len(counts))) @ outcomes
    places = _crossings(values, *(weighted + random.gamma(_PRIOR, size=weighted.shape)))
    logits = np.where(gone * kept, np.log((gone + _PRIOR) / (kept + _PRIOR)), np.nan)
    bias = _bend(values, logits, k) * (places.mean() - values[k]) * (values[k + 1] - places.mean())
    return Estimate.of(places.mean(), np.hypot(places.std(), bias), np.inf)


def within(low: float, high: float, value: float = np.nan) -> Estimate:
    """Estimate what is equally likely anywhere between two values, by default as their middle.

    The error is such that the 95% interval holds 95% of the bracket.
    """
    middle, width = (low + high) / 2, abs(high - low)
    value = middle if np.isnan(value) else value
    margin = max(_LEVEL * width / 2, abs(value - middle) + (_LEVEL - 1 / 2) * width)
    return Estimate.of(value, margin / special.ndtri((1 + _LEVEL) / 2), np.inf)


def _crossings(values: Floats, kept: Floats, gone: Floats) -> Floats:
    """Return each resample's crossing, by a line between the regression's logits on either side."""
    k = np.cumsum(gone - kept, axis=1)[:, :-1].argmin(axis=1)
    before = np.arange(len(values)) <= k[:, None]
    # On each side, the regression is the most extreme pool of points that reaches the crossing.
    left = [np.cumsum((one * before)[:, ::-1], axis=1) for one in (gone, kept)]
    right = [np.cumsum(one * ~before, axis=1) for one in (gone, kept)]
    low, high = np.log(np.nanmax(ratio(*left), axis=1)), np.log(np.nanmin(ratio(*right), axis=1))
    share = (low / np.minimum(low - high, -np.finfo(float).eps)).clip(-1, 2)
    return np.asarray(values[k] + share * np.diff(values)[k])


def _bend(values: Floats, logits: Floats, k: int) -> float:
    """Return the next term of Newton's formula, which a parabola through one more point would add.

    A rising parabola bends by at most 1/width. A share of 0 or 1 has no logit, and without three
    in a row, any bend up to that is as likely.
    """
    near = slice(max(0, k - 1), k + 3)
    x, y, width = values[near], logits[near], abs(values[k + 1] - values[k])
    slope = (logits[k + 1] - logits[k]) / width
    bends = ratio(np.diff(np.diff(y) / np.diff(x)) / (x[2:] - x[:-2]), slope)
    if not len(bends := bends[np.isfinite(bends)]):
        return float(1 / width / np.sqrt(3))
    return float(min(abs(bends.mean()), 1 / width))
