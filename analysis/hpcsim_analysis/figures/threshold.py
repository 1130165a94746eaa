"""Each swept value's curve on logarithmic axes, and under it the local slopes."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.names import key_name, point_name, value_name
from hpcsim_analysis.figures.style import Colour
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.statistics.courses import COUNT, Course
from hpcsim_analysis.verbs.threshold import Found

_MOST_COLUMNS = 4
_MOST_CURVES = 9


def draw(builder: FindingBuilder[list[Found]]) -> Figure:
    results, key = builder.results, builder.axes[0]
    everything = [(first, one) for first, found in builder.details.items() for one in found]
    everything = [pair for pair in everything if pair[1].loss.transition != "none"] or everything
    columns = [
        (first, one, curve)
        for first, one in everything
        for curve in range(min(course.curves for course in one.loss.courses))
    ]
    figure, stacks = style.stacks(min(len(columns), _MOST_COLUMNS), 2, sharex=True)
    shown = [(*column, _chosen(column[1])) for column in columns[:_MOST_COLUMNS]]
    values = sorted({course.point.swept[key] for *_, courses in shown for course in courses})
    colours = dict(zip(values, style.shades(len(values)), strict=True))
    for (first, found, curve, courses), (above, below) in zip(shown, stacks, strict=True):
        for course in courses:
            colour = colours[course.point.swept[key]]
            if course.fate == "collapses":
                _add_collapse(above, below, course, colour)
            else:
                _add_course(above, below, course, curve, colour)
        family = point_name(results, first, builder.swept_in("threshold"))
        lines = [
            ", ".join(filter(None, [found.species, family])),
            _verdict(found, key_name(results, key)),
        ]
        above.set_title(style.text("\n".join(lines)))
        quantity = "mean count" if courses[0].spreads else "mean density"
        above.set(xscale="log", yscale="log", ylabel=quantity if curve == COUNT else "survival")
        since = " since the last perturbation" if courses[0].since else ""
        below.set(xlabel=f"steps{since}", ylabel="local slope")
        if np.ptp(np.log10(below.get_xlim())) < 2:  # matplotlib's own labels would overlap
            below.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            below.xaxis.set_major_formatter("{x:g}")
            below.xaxis.set_minor_formatter(NullFormatter())
        _add_exponent(below, found, curve)
    keys = {
        f"{key_name(results, key)} = {value_name(results, key, value)}": style.line_key(
            colours[value]
        )
        for value in style.some(values, 2 * _MOST_CURVES)
    }
    drawn = [course for *_, courses in shown for course in courses]
    if any(one.usable < len(one.times) and one.fate != "collapses" for one in drawn):
        keys["left out"] = style.line_key(style.GREY, linestyle=":")
    if any(found.loss.transition == "continuous" for _, found, *_ in shown):
        keys["at the threshold"] = style.line_key(linestyle="--", linewidth=0.9)
    if len(columns) > _MOST_COLUMNS:
        style.footnote(figure, "There are more; choose others with --where or --species.")
    style.legend(figure, keys)
    return figure


def _chosen(found: Found) -> list[Course]:
    courses = found.loss.courses
    first = max(0, min(courses.index(found.loss.nearest) - 4, len(courses) - _MOST_CURVES))
    return list(courses[first : first + _MOST_CURVES])


def _verdict(found: Found, key: str) -> str:
    loss, threshold = found.loss, found.numbers["threshold"]
    if loss.transition == "none":
        return "no threshold"
    if loss.transition != "continuous":
        what = "a jump" if loss.transition == "jump" else "unclear: lost"
        return "{} between {} = {:.6g} and {:.6g}".format(what, key, *loss.between)
    digits = max(0, 1 - int(np.floor(np.log10(threshold.stderr))))
    return f"lost at {key} = {threshold.value:.{digits}f} ± {threshold.stderr:.{digits}f}"


def _add_course(above: Axes, below: Axes, course: Course, curve: int, colour: Colour) -> None:
    means, used = course.means.mean[:, curve], course.usable
    scale = course.sites if curve == COUNT and not course.spreads else 1
    means = np.where(means > 0, means / scale, np.nan)
    above.plot(course.times[:used], means[:used], color=colour)
    above.plot(course.times[max(0, used - 1) :], means[max(0, used - 1) :], ":", color=colour)
    if used > 1:
        slopes, noise = course.slopes.mean[:, curve], course.noise[:, curve]
        style.band(below, course.middles, slopes, noise, colour)


def _add_collapse(above: Axes, below: Axes, course: Course, colour: Colour) -> None:
    """The plunge is the evidence, so it is drawn in full, though no power law is fitted to it."""
    times, counts = course.every_record
    shown = (times > 0) & (counts > 0)
    times, counts = times[shown], counts[shown]
    above.plot(times, counts / course.sites, color=colour)
    if course.usable > 1:
        slopes = course.slopes.mean[:, COUNT]
        style.band(below, course.middles, slopes, course.noise[:, COUNT], colour)
        # The slopes go on from there to the last record that has any.
        later = (course.times >= course.times[course.usable - 1]) & (course.times < times[-1])
        ends = np.append(course.times[later], times[-1])
        logs = np.log(np.interp(ends, times, counts))
        middles, further = np.sqrt(ends[1:] * ends[:-1]), np.diff(logs) / np.diff(np.log(ends))
        below.plot([course.middles[-1], *middles], [slopes[-1], *further], color=colour)


def _add_exponent(below: Axes, found: Found, curve: int) -> None:
    scaling, (low, high) = found.loss.scaling, below.get_ylim()
    if scaling is None or found.loss.transition != "continuous":
        below.set_ylim(max(low, -3), min(high, 3))
        return
    exponent = float(scaling.exponents[curve].value)
    below.plot(scaling.window, [exponent] * 2, "--", color="black", linewidth=0.9)
    reach = 0.25 + abs(exponent)
    below.set_ylim(max(low, exponent - reach), min(high, exponent + reach))
