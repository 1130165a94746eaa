"""On data with known answers, each estimator is right on average and as sure as it claims."""

import itertools

import numpy as np
import pytest
from scipy import signal

import hpcsim_analysis as analysis
from hpcsim_analysis.reading import point
from hpcsim_analysis.statistics import lattice

SITES = 20_000**2


@pytest.fixture
def random():
    return np.random.default_rng(1)


def noise(random, shape, memory=0.8):
    """Stationary, of unit variance, and correlated along time, the third axis."""
    white = random.standard_normal(shape)
    white[:, :, 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], white, axis=2)


def assert_honest(table, column, truth, bias=0.0):
    """Within one error in about 68% of the trials, and on average within `bias` errors."""
    z = ((table[column] - truth) / table[f"{column}_stderr"]).to_numpy()
    assert np.isfinite(z).mean() >= 0.9  # a test of stationarity or of a fit may fail by chance
    z = z[np.isfinite(z)]
    assert np.mean(abs(z) < 1) == pytest.approx(0.68, abs=3 * np.sqrt(0.68 * 0.32 / len(z)))
    assert abs(z.mean()) < bias + 3.5 / np.sqrt(len(z))


def prey(finding):
    return finding.table.query("species == 'prey'")


def test_series_is_numpys_mean_and_variance_whatever_the_blocks(synthetic, random, monkeypatch):
    densities = np.round(random.random((1, 13, 9, 2)) * SITES / 2) / SITES
    monkeypatch.setattr(point, "_BLOCK", 12)
    table = prey(analysis.series(synthetic(densities)))
    own = densities[0, :, :, 0]
    np.testing.assert_allclose(table["mean"], own.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(table["variance"], own.var(axis=0), rtol=1e-12)
    np.testing.assert_allclose(table["stderr"], own.std(axis=0, ddof=1) / np.sqrt(13), rtol=1e-12)


@pytest.mark.parametrize(("replicas", "records"), [(30, 40), (1, 4000)])
def test_steady_density_and_clumping(synthetic, random, replicas, records):
    shape = (200, replicas, records, 2)
    densities = 0.3 + 0.01 * noise(random, shape)
    pairs = np.zeros((*shape[:3], 6))
    pairs[..., 2] = (
        2 * SITES * 1.5 * 0.09 * (1 + 0.05 * noise(random, shape)[..., 0] + densities[..., 0] - 0.3)
    )
    table = prey(analysis.steady(synthetic(densities, datasets={"pairs": pairs}), start=0))
    assert_honest(table, "density", 0.3)
    assert_honest(table, "clumping", 1.5)


def test_a_lone_replica_that_is_too_short_is_not_called_settled(synthetic, random):
    finding = analysis.steady(synthetic(0.3 + 0.01 * noise(random, (1, 1, 200, 2), memory=0.99)))
    assert set(finding.table["settled"]) == {"unclear"}


PRESS = {"press": [{"at": 100, "m": 0.1}]}
SINCE = np.maximum(0, np.arange(301) - 100)[:, None]


def test_response_terms_parity_and_relaxation(synthetic, random):
    change = np.array([0.05, -0.04]) * -np.expm1(-SINCE / 12) - np.array([0.02, 0]) * (SINCE > 0)
    finding = analysis.response(
        synthetic(0.3 + change + 0.004 * noise(random, (80, 40, 301, 2)), **PRESS)
    )
    table = prey(finding)
    assert_honest(table, "short_term", change[101, 0])
    assert_honest(table, "long_term", change[200:, 0].mean())
    assert_honest(table, "relaxation_time", 12)
    assert finding.table.groupby("species")["opposite"].agg(set).to_dict() == {
        "empty": {"unclear"},
        "prey": {"yes"},
        "predator": {"no"},
    }


def test_response_of_one_replica(synthetic, random):
    densities = (
        0.3
        + 0.05 * (np.arange(4001) > 2000)[:, None]
        + 0.004 * noise(random, (100, 1, 4001, 2), 0.6)
    )
    table = prey(analysis.response(synthetic(densities, press=[{"at": 2000, "m": 0.1}])))
    assert_honest(table, "short_term", 0.05)
    assert_honest(table, "long_term", 0.05)
    assert table["variance_peak"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("peak", [1, 2.5])
def test_variance_peak_is_not_the_maximum_of_noise(synthetic, random, peak):
    variance = 1 + (peak - 1) * np.exp(-((SINCE - 6.0) ** 2) / 4)
    densities = 0.3 + 0.01 * np.sqrt(variance) * noise(random, (100, 200, 301, 2))
    # Half the replicas can miss a real peak by a step, which costs a fraction of an error.
    assert_honest(
        prey(analysis.response(synthetic(densities, **PRESS))),
        "variance_peak",
        peak,
        bias=0.3 * (peak > 1),
    )
    spread = densities[..., 0].var(axis=1)
    assert (spread[:, 101:].max(axis=1) / spread[:, 50:101].mean(axis=1)).mean() > 1.2


def test_paired_difference_cancels_what_the_pair_shares(synthetic, random):
    removed = np.linspace(0, 0.6, 61)
    shared = 0.02 * random.standard_normal((1, 30, 1, 2))
    own = 0.002 * noise(random, (61, 30, 301, 2)) * (removed > 0)[:, None, None, None]
    densities = 0.3 + shared + own - 0.01 * (SINCE > 0) * removed[:, None, None, None]
    path = synthetic(densities, pulse=[{"at": 100}], paired=True, sweep={"pulse.1.remove": removed})
    table = prey(analysis.response(path))
    assert np.isnan(table["long_vs_control"].iloc[0])
    assert_honest(table[1:], "long_vs_control", -0.01 * removed[1:])
    assert table["long_vs_control_stderr"].max() < 2e-4


@pytest.mark.parametrize("steps", [3000, 60])
@pytest.mark.slow
def test_extinction_with_and_without_censoring(synthetic, random, steps):
    times = random.geometric(0.02, (200, 300, 3))
    stored = np.where(times > steps, -1, times) * [0, 1, 1] - [1, 0, 0]
    path = synthetic(
        shape=(200, 300, 2),
        steps=steps,
        record={"every": steps},
        datasets={"extinction_time": stored},
    )
    table = analysis.extinction(path).table
    for species, lasts in ("prey", 0.98), ("any", 0.98**2):
        own = table[table["species"] == species]
        assert_honest(own, "mean_time", (1 - lasts**steps) / -np.log(lasts))
        if steps == 60:
            assert_honest(own, "probability", 1 - lasts**steps)
    assert (
        table.query("species == 'prey'")["extinct"].tolist()
        == (times[..., 1] <= steps).sum(axis=1).tolist()
    )


def test_trait_means(synthetic, random):
    counts = random.poisson(500, (150, 20, 10, 2))
    sums = (counts * [0.7, 0.2] + np.sqrt(counts) * 0.1 * noise(random, counts.shape)) * 2**24
    keys = {"model": "evolving-lv", "size": 20, "sweep": {"mu": np.linspace(0, 1, 150)}}
    path = synthetic(
        shape=counts.shape[:3], datasets={"counts": counts, "trait_sums": sums}, **keys
    )
    assert_honest(prey(analysis.traits(path)), "mean", 0.2)


def cycle(random, shape, period, damping, lag):
    """A noisy damped oscillator, and a copy of it that lags, under a little white noise."""
    white = random.standard_normal((*shape[:2], shape[2] + 1000, 2)) @ [1, 1j]
    state = signal.lfilter([1], [1, -np.exp(2j * np.pi / period - 1 / damping)], white).real
    both = np.stack([state[..., 1000:], state[..., 1000 - lag : -lag]], axis=-1)
    return 0.3 + 0.002 * (both + random.standard_normal(both.shape))


@pytest.mark.slow
@pytest.mark.parametrize(("replicas", "records"), [(20, 2000), (1, 30_000)])
def test_period_damping_and_lag(synthetic, random, replicas, records):
    table = analysis.oscillation(
        synthetic(cycle(random, (50, replicas, records), 40, 50, 9)), start=0
    ).table
    assert set(table["oscillates"]) == {"yes"}
    assert_honest(table.query("species == 'prey'"), "period", 40)
    assert_honest(table.query("species == 'prey'"), "damping_time", 50)
    assert_honest(table.query("species == 'predator'"), "lag", 9)


@pytest.mark.parametrize("memory", [0, 0.9, 0.995])
@pytest.mark.parametrize("replicas", [1, 20])
def test_plain_noise_does_not_oscillate(synthetic, random, memory, replicas):
    finding = analysis.oscillation(
        synthetic(0.3 + 0.01 * noise(random, (30, replicas, 1000, 2), memory))
    )
    verdicts = finding.table["oscillates"]
    assert "yes" not in set(verdicts)
    assert finding.table["period"].isna().all()
    if replicas > 1 and memory == 0:  # the others have too little data to rule a weak cycle out
        assert (verdicts == "no").mean() >= 0.9


def test_transient_ringing(synthetic, random):
    times = np.arange(201)[:, None]
    densities = (
        0.3
        + 0.1 * np.exp(-times / 45) * np.cos(times * 2 * np.pi / 17 + [0, 1])
        + 0.01 * noise(random, (50, 40, 201, 2))
    )
    table = prey(analysis.oscillation(synthetic(densities), transient=True))
    assert_honest(table, "period", 17)
    assert_honest(table, "damping_time", 45)


@pytest.mark.slow
def test_correlation_length(synthetic, random):
    """The product of two telegraph signals has C(r) = exp(-r / length) / 4 along both axes."""
    flips = random.random((2, 40, 24, 300)) < (1 - np.exp(-1 / 2.5)) / 2
    rows, columns = np.cumsum(flips, axis=-1) % 2
    pictures = 1 + (rows[..., :, None] ^ columns[..., None, :]).astype(np.uint8)[:, :, None]
    record = {"snapshots": [1], "snapshot_replicas": 24}
    path = synthetic(shape=(40, 24, 2), size=300, record=record, datasets={"snapshots": pictures})
    # One pair in 300 at each distance straddles the seam, where the two signals do not match.
    table = analysis.spatial(path, fit=(1, 3)).table.query("species == other == 'prey'")
    assert_honest(table, "length", 1 / (1 / 2.5 + 1 / 300))


def test_correlations_are_the_plain_sums(random):
    planes = random.poisson(1, (2, 7, 10))
    shifts = [
        [np.roll(planes, sign * r, axis) for sign in (1, -1) for axis in (1, 2)] for r in range(4)
    ]
    products = np.einsum("aij,rkbij->abr", planes, shifts) / (4 * 70)
    found = lattice.axis_products(planes, np.ones((7, 10), bool), (False, False), 3)
    np.testing.assert_allclose(found, products, atol=1e-12)


@pytest.mark.parametrize("closed", [(True, True), (True, False), (False, True)])
def test_correlations_skip_walls_and_do_not_wrap_at_a_closed_edge(random, closed):
    land = random.random((7, 10)) > 0.3
    planes = random.poisson(1, (2, 7, 10)) * land
    for r, found in enumerate(np.moveaxis(lattice.axis_products(planes, land, closed, 3), -1, 0)):
        products = []
        for here, direction in itertools.product(
            np.argwhere(land), [(0, r), (0, -r), (r, 0), (-r, 0)]
        ):
            there = np.where(closed, here + direction, (here + direction) % land.shape)
            if (there == there % land.shape).all() and land[*there]:
                products.append(np.outer(planes[:, *here], planes[:, *there]))
        np.testing.assert_allclose(found, np.mean(products, axis=0), atol=1e-12)


@pytest.mark.parametrize(
    ("diagonals", "closed", "sizes"),
    [
        (False, (False, False), [1, 1, 2, 2]),
        (True, (False, False), [2, 2, 2]),
        (True, (True, False), [1, 1, 1, 1, 2]),
        (True, (False, True), [1, 1, 1, 1, 2]),
        (True, (True, True), [1] * 6),
    ],
)
def test_clusters_join_across_periodic_edges_and_corners(diagonals, closed, sizes):
    rows = ["#..#..", "......", "#....#", "......", "...#.#"]
    occupied = np.array([list(row) for row in rows]) == "#"
    assert sorted(lattice.cluster_sizes(occupied, diagonals, closed)) == sizes
