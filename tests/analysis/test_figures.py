"""Figures name their axes for readers, keep true spacing, and draw what is compared together."""

import math

import numpy as np

import hpcsim_analysis as analysis

SMALL = {"model": "prey-predator", "size": 24, "steps": 40, "replicas": 3}
CYCLIC = SMALL | {"model": "cyclic"}


def markers(axes):
    """The x and y of each set of error bars."""
    return [np.array(bars[0].get_data(), float) for bars in axes.containers]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_axes_are_named_for_readers(run):
    path = run(SMALL, press=[{"at": 10}], sweep={"press.1.m": [0.3, 0.4]})
    label = analysis.steady(path).figure().axes[-1].get_xlabel()
    assert label == "predators' death rate m after the press"


def test_keys_that_move_together_are_named_together(run):
    sweep = {"zeta": [0, 0.5, 1], "together": {"w_P": [0, 0.3], "w_S": [0, 0.3]}}
    figure = analysis.steady(run(SMALL, model="evolving-lv", steps=10, sweep=sweep)).figure()
    assert "w_P = w_S = 0.3" in legend(figure)
    assert figure.axes[-1].get_xlabel() == "weight of the sites ζ"


def test_values_keep_their_spacing_and_infinity_stands_apart(run):
    path = run(SMALL, model="evolving-lv", steps=10, sweep={"w_P": [0, 0.1, 1, math.inf]})
    axes = analysis.extinction(path).figure().axes[2]
    x = markers(axes)[0][0]
    assert list(x[:3]) == [0, 0.1, 1]
    assert axes.get_xticks()[-1] == x[3] > 1
    assert axes.get_xticklabels()[-1].get_text() == "∞"


def test_a_sweep_over_decades_has_a_log_axis(run):
    path = run(SMALL, sweep={"r": [0.1, 1, 10]})
    assert analysis.steady(path).figure().axes[-1].get_xscale() == "log"


def test_points_with_different_species_get_a_panel_each(run):
    path = run(CYCLIC, press=[{"at": 20}], sweep={"press.1.d": [0, 0.1, 0.2], "n": [3, 5]})
    for finding in analysis.steady(path), analysis.response(path, where={"press.1.d": 0.2}):
        titles = [axes.get_title() for axes in finding.figure().axes if axes.get_title()]
        assert [title[-5:] for title in titles] == ["n = 3", "n = 5"]


def test_the_last_few_of_a_species_have_no_clumping_drawn(synthetic):
    densities = np.full((2, 3, 40, 2), 0.25)
    densities[1, :, :, 1] = 2 / 20_000**2
    finding = analysis.steady(synthetic(densities, datasets={"pairs": 1}))
    assert finding.table["clumping"].max() > 1000
    assert np.nanmax([y for _, y in markers(finding.figure().axes[1])]) < 1000


def test_presses_at_different_times_are_overlaid(run):
    path = run(SMALL, press=[{"m": 0.4}], sweep={"press.1.at": [10, 20]})
    axes = analysis.response(path).figure().axes[0]
    assert axes.get_xlabel() == "steps since the perturbation"
    assert sum(len(line.get_xdata()) > 10 for line in axes.lines) == 2


def test_a_control_is_drawn_with_its_point_and_effects_against_it(run):
    path = run(SMALL, control=True, pulse=[{"at": 3, "remove": 0}])
    figure = analysis.series(path).figure()
    assert [line.get_linestyle() for line in figure.axes[0].lines] == ["-", "-", "--", "--"]
    assert not any(
        np.any(line.get_ydata()) for line in analysis.response(path).figure().axes[0].lines
    )


def test_theory_over_many_points_is_drawn_against_the_swept_key(run):
    ms = [0.4, 0.5, 0.6, 0.7, 0.8]
    path = run(SMALL, neighbourhood="well-mixed", sweep={"m": ms})
    (axes,) = analysis.theory(path).figure().axes
    prey = next(line for line in axes.lines if line.get_linestyle() == "--")
    np.testing.assert_allclose(prey.get_ydata(), np.divide(ms, 2), atol=0.002)


def test_a_log_axis_fits_a_species_that_dies_out(run):
    figure = analysis.series(run(SMALL, parameters={"m": 3}), log="y").figure()
    assert figure.axes[0].get_yscale() == "log"
    assert figure.axes[0].get_ylim()[0] > 0.1 / (3 * 24**2)
