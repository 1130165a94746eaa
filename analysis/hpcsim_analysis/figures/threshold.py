"""Each swept value's curve on logarithmic axes, the local slopes, and the share that is lost."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from hpcsim_analysis.figures import style
from hpcsim_analysis.figures.names import key_name, point_name, value_name
from hpcsim_analysis.figures.style import Colour
from hpcsim_analysis.finding import FindingBuilder
from hpcsim_analysis.statistics.measurements import COUNT
from hpcsim_analysis.statistics.samples import Estimate
from hpcsim_analysis.statistics.scaling import EXPONENTS
from hpcsim_analysis.statistics.thresholds import Loss
from hpcsim_analysis.statistics.time_series import TimeSeries

_MOST_COLUMNS = 4
_MOST_CURVES = 9
_STEEPEST = 3  # slope that is shown


def draw(builder: FindingBuilder[list[Loss]]) -> Figure:
    """Draw a column of panels for each loss and curve."""
    results, key = builder.results, builder.axes[0]
    everything = [(first, loss) for first, losses in builder.details.items() for loss in losses]
    everything = [pair for pair in everything if pair[1].transition != "none"] or everything
    columns = [
        (first, loss, curve)
        for first, loss in everything
        for curve in range(min(series.curves for series in loss.all_series))
    ]
    shown = [(*column, _chosen(column[1])) for column in columns[:_MOST_COLUMNS]]
    # A third panel shows the persistence, where there is one or where nothing else shows.
    rows = 2 + any(np.isfinite(loss.persistence.value) or not loss.fit for _, loss, *_ in shown)
    figure, stacks = style.stacks(len(shown), rows)
    values = sorted({series.point.swept[key] for *_, all_series in shown for series in all_series})
    colours = dict(zip(values, style.shades(len(values)), strict=True))
    label = key_name(results, key)
    for (first, loss, curve, all_series), (above, below, *last) in zip(shown, stacks, strict=True):
        for series in all_series:
            _add_series(above, below, series, curve, colours[series.point.swept[key]])
        family = point_name(results, first, builder.swept_in("threshold"))
        heading = ", ".join(filter(None, [loss.nearest.name, family]))
        above.set_title(style.text(f"{heading}\n{_verdict(loss, label)}"))
        _finish_curves(above, below, loss, curve)
        for axes in last:
            _add_shares(axes, loss, label) if curve == COUNT else axes.remove()
    keys = {
        f"{label} = {value_name(results, key, value)}": style.line_key(colours[value])
        for value in style.some(values, 2 * _MOST_CURVES)
    }
    if any(_solid(one) < len(one.times) for *_, all_series in shown for one in all_series):
        keys["left out"] = style.line_key(style.GREY, linestyle=":")
    if any(loss.fit for _, loss, *_ in shown):
        keys["at the threshold"] = style.line_key(linestyle="--", linewidth=0.9)
    if len(columns) > _MOST_COLUMNS:
        style.footnote(figure, "There are more; choose others with --where or --species.")
    style.legend(figure, keys)
    return figure


def _chosen(loss: Loss) -> list[TimeSeries]:
    middle = loss.all_series.index(loss.nearest)
    first = max(0, min(middle - _MOST_CURVES // 2, len(loss.all_series) - _MOST_CURVES))
    return list(loss.all_series[first : first + _MOST_CURVES])


def _verdict(loss: Loss, key: str) -> str:
    if loss.fit:
        return f"lost at {key} = {_with_error(loss.threshold)}"
    if np.isnan(loss.between[0]):
        return "no threshold" if loss.transition == "none" else "unclear"
    what = "a jump" if loss.transition == "jump" else "unclear: lost"
    return "{} between {} = {:.6g} and {:.6g}".format(what, key, *loss.between)


def _with_error(number: Estimate) -> str:
    digits = max(0, 1 - int(np.floor(np.log10(number.stderr))))
    return f"{number.value:.{digits}f} ± {number.stderr:.{digits}f}"


def _solid(series: TimeSeries) -> int:
    """Count the times that are drawn as a solid line.

    The plunge of a jump is the evidence, so it is not drawn as left out.
    """
    return len(series.times) if series.fate == "collapses" else series.usable


def _add_series(above: Axes, below: Axes, series: TimeSeries, curve: int, colour: Colour) -> None:
    """Plot one time series and its slopes.

    A count is drawn down to one individual in all replicas, which stands for none.
    """
    means, used = series.means.mean[:, curve], _solid(series)
    if not (means > 0).any():
        return
    scale = series.measurement.sites if curve == COUNT and not series.spreads else 1
    there = np.append(True, means[:-1] > 0) if series.fate == "collapses" else means > 0
    means = np.where(there, means.clip(1 / series.point.whole) / scale, np.nan)
    above.plot(series.times[:used], means[:used], color=colour)
    above.plot(series.times[max(0, used - 1) :], means[max(0, used - 1) :], ":", color=colour)
    if count := len(series.middles[: max(0, used - 1)]):
        slopes, noise = series.slopes.mean[:count, curve], series.noise[:count, curve]
        style.band(below, series.middles[:count], slopes, noise, colour)


def _finish_curves(above: Axes, below: Axes, loss: Loss, curve: int) -> None:
    if not above.lines:
        style.say(above, "none is left at the first record")
        style.say(below, "no slopes")
        return
    quantity = "mean count" if loss.nearest.spreads else "mean density"
    above.set(xscale="log", yscale="log", ylabel=quantity if curve == COUNT else "survival")
    below.sharex(above)
    above.tick_params(labelbottom=False)
    since = " since the last perturbation" if loss.nearest.measurement.since else ""
    below.set(xscale="log", xlabel=f"steps{since}", ylabel="local slope")
    if np.ptp(np.log10(above.get_xlim())) < 2:  # matplotlib's own labels would overlap
        below.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        below.xaxis.set_major_formatter("{x:g}")
    for axis in below.xaxis, *[above.yaxis] * bool(np.ptp(np.log10(above.get_ylim())) > 2):
        axis.set_minor_locator(NullLocator())  # hundreds of them take half of the time to draw
    (low, high), middle, reach = below.get_ylim(), 0.0, float(_STEEPEST)
    if loss.fit:
        middle = float(loss.fit.numbers.value[EXPONENTS][curve])
        reach = 1 / 4 + abs(middle)
        below.plot(loss.fit.window, [middle] * 2, "--", color="black", linewidth=0.9)
    if low < middle + reach and high > middle - reach:
        below.set_ylim(max(low, middle - reach), min(high, middle + reach))


def _add_shares(axes: Axes, loss: Loss, key: str) -> None:
    axes.plot(loss.values, loss.shares, "o-", color=style.GREY, linewidth=0.9, clip_on=False)
    axes.set(xlabel=style.text(key), ylabel="share lost by the last step", ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if np.isfinite((found := loss.persistence).value):
        axes.errorbar(found.value, 1 / 2, xerr=found.stderr, fmt="D", color="black")
        axes.set_title(f"persistence: {_with_error(found)}")
