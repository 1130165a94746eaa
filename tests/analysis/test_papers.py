"""The papers' main findings, at sizes that take seconds. `make papers` has them in full."""

import pytest

import hpcsim
import hpcsim_analysis as analysis

pytestmark = pytest.mark.slow


def test_itoh_predators_variance_peaks_after_the_press(tmp_path):
    overrides = {"size": 50, "steps": 130, "record.snapshots": []}
    table = analysis.response(
        hpcsim.run("itoh-press", tmp_path / "x.h5", overrides=overrides).path
    ).table
    predator = table.query("species == 'predator'").iloc[0]
    # A variance from 1,000 replicas is known to √(2/999) of itself, which is 0.11 here.
    assert (predator["replicas"], predator["variance_peak"]) == (1000, pytest.approx(2.5, abs=0.45))
    assert 0.07 < predator["variance_peak_stderr"] < 0.2
    assert 103 <= predator["peak_time"] <= 105


def test_sakata_response_is_opposite_for_3_species_and_not_for_4(run):
    path = run(
        model="cyclic",
        size=100,
        steps=500,
        replicas=12,
        press=[{"at": 100, "d": 0.3}],
        sweep={"n": [3, 4]},
    )
    assert analysis.response(path).table.query("species == 'X2'")["opposite"].tolist() == [
        "yes",
        "no",
    ]


# Densities and their errors from the C programs in benchmarks/baselines.
@pytest.mark.parametrize(
    ("keys", "species", "density", "error"),
    [
        ({"model": "prey-predator", "size": 200, "steps": 400}, "prey", 0.3905, 2e-4),
        (
            {"model": "cyclic", "size": 256, "steps": 500, "parameters": {"d": 0.3}},
            "X2",
            0.4924,
            3e-4,
        ),
        ({"model": "grassland", "size": 100, "steps": 4000}, "predator", 0.1837, 5e-4),
        ({"model": "chase-escape", "size": 128, "steps": 1500}, "predator", 0.06665, 7e-5),
        (
            {"model": "evolving-lv", "size": 64, "steps": 500, "parameters": {"w_P": float("inf")}},
            "prey",
            1.1313,
            4e-4,
        ),
    ],
)
def test_stationary_densities_are_those_of_the_plain_c_programs(run, keys, species, density, error):
    row = analysis.steady(run(keys, replicas=12)).table.query("species == @species").iloc[0]
    assert row["density_stderr"] < 0.005 * density
    assert abs(row["density"] - density) < 4 * (row["density_stderr"] ** 2 + error**2) ** 0.5
