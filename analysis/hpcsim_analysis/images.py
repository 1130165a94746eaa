"""What differs for a file of `hpcsim observe`: it has images, and no rules or run behind them."""

from hpcsim_analysis.caveats import Caveat
from hpcsim_analysis.errors import NotApplicable
from hpcsim_analysis.reading.results import Results

_VERBS = "steady", "spatial", "warnings", "series", "snapshots", "occupancy", "animate"

_ONE_IMAGE = Caveat(
    "no error",
    "a number rests on one image. Only several images of one time, as replicas, give an error",
)
# By label, in place of those that advise on a run.
_CAVEATS = {
    **dict.fromkeys(("no error", "one replica", "one replica's snapshots"), _ONE_IMAGE),
    "few snapshots": Caveat("few images", "the map shows these images, and no chance of anything"),
    "no length": Caveat(
        "no length",
        "C(r) does not stand out from the noise over the distances fitted, or does not fall. Fit "
        "fewer distances, as with --fit 1 3",
    ),
    "no trend": Caveat(
        "no trend",
        "tau and change need images of 3 times before any collapse. One lattice over time gives "
        "them no error, and so no verdict",
    ),
}


def for_images(caveat: Caveat) -> Caveat:
    """Return the caveat as it is worded for observed images."""
    return _CAVEATS.get(caveat.label, caveat)


def expect_applicable(verb: str, results: Results) -> None:
    """Refuse a file of images for a verb that needs a simulation."""
    if results.points[0].setup.observed and verb not in _VERBS:
        raise NotApplicable(
            f"{verb} needs a simulation, with its rules and every step, and this file has only "
            f"observed images. For those there are {', '.join(_VERBS)} and report"
        )
