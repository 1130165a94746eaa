"""The early-warning indicators, against spatialwarnings 3.1.99 and against plain references."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hpcsim_analysis as analysis
from helpers import case
from hpcsim_analysis.statistics import patch_sizes
from hpcsim_analysis.statistics.indicators import Habitat
from hpcsim_analysis.statistics.samples import Samples
from hpcsim_analysis.statistics.trends import before_collapse, kendalls_tau

STILL = {
    "model": "reactions",
    "species": ["empty", "A"],
    "reactions": ["A -> empty @ 0"],
    "steps": 0,
}
STILL |= {"record": {"snapshots": [0]}}
# What the R package prints for two lattices: with closed edges, and the patches also when wrapped.
# The truncated fits are the true maxima, by a search with plain sums. The package stalls on the
# second lattice, and on the first it stops just short, at 1.3795 for 1.37957.
PACKAGE = {
    "scatter": {
        "moran": "-0.0081691",
        "variance": "0.0156986",
        "skewness": "0.0250003",
        "sdr": "0.842668",
        "patches": [(404, 32), (389, 51)],
        "laws": ["1.8357", "1.3796", "0.0633", "0.3348"],
    },
    "clumped": {
        "moran": "0.6933511",
        "variance": "0.1004357",
        "skewness": "0.5475167",
        "sdr": "68.4477",
        "patches": [(71, 407), (59, 472)],
        "laws": ["1.2887", "0.599", "0.0094", "0.0205"],
    },
}
INDICATORS = ["moran", "variance", "skewness", "sdr"]


def lattice(name):
    return np.loadtxt(Path(__file__).parent / f"indicators/{name}.csv", int, delimiter=",")


def of(run, sites, **keys):
    return analysis.warnings(run(STILL, size=list(sites.shape), initial=sites, **keys))


def as_printed(value, like):
    return f"{value:.{len(like.partition('.')[2])}f}"


@pytest.mark.parametrize("name", PACKAGE)
def test_the_values_of_the_r_package(run, name):
    known = PACKAGE[name]
    closed, wrapped = (of(run, lattice(name), edges=edges) for edges in ("closed", "periodic"))
    row, laws = closed.table.iloc[0], closed.tables["patches"]
    assert [as_printed(row[k], known[k]) for k in INDICATORS] == [known[k] for k in INDICATORS]
    fitted = [*laws["exponent"][:2], *laws["cutoff"][1:]]
    assert list(map(as_printed, fitted, known["laws"])) == known["laws"]
    assert (row["patch_fit"], row["percolates"]) == ("truncated power law", 0)
    assert row["alarm"] == {"scatter": "no", "clumped": "yes"}[name]
    patches = [
        (f.tables["patches"]["patches"][0], f.table["largest_patch"][0]) for f in (closed, wrapped)
    ]
    assert patches == known["patches"]


@pytest.mark.parametrize("edges", ["closed", "periodic"])
def test_morans_i_on_a_habitat_is_that_of_a_plain_loop(run, edges):
    random = np.random.default_rng(1)
    habitat = random.random((9, 13)) < 0.7
    sites = (random.random(habitat.shape) < 0.4) & habitat
    mean, products = sites[habitat].mean(), []
    for row, column, (down, across) in itertools.product(range(9), range(13), [(0, 1), (1, 0)]):
        other = (row + down) % 9, (column + across) % 13
        inside = edges == "periodic" or other == (row + down, column + across)
        if inside and habitat[row, column] and habitat[other]:
            products.append((sites[row, column] - mean) * (sites[other] - mean))
    found = of(run, sites.astype(int), edges=edges, habitat="land", maps={"land": habitat})
    assert found.table["moran"][0] == pytest.approx(np.mean(products) / sites[habitat].var())


def test_a_wall_round_a_lattice_is_a_closed_edge(run):
    sites = lattice("clumped")
    land = np.pad(np.ones_like(sites), 4)
    walled = of(run, np.pad(sites, 4), habitat="land", maps={"land": land}).table.iloc[0]
    closed = of(run, sites, edges="closed").table.iloc[0]
    same = ["moran", "variance", "skewness", "largest_patch", "density"]
    assert walled[same].tolist() == pytest.approx(closed[same].tolist())


@pytest.mark.parametrize(
    ("edges", "rows", "spans"),
    [
        ("closed", ["0100", "0110", "0010"], 1),
        ("closed", ["0100", "0010", "0010"], 0),
        ("closed", ["1000", "1001", "0001"], 0),
        ("periodic", ["1000", "1001", "0001"], 1),
        ("periodic", ["1001", "0000", "1001"], 0),
    ],
)
def test_percolation(run, edges, rows, spans):
    sites = np.array([[*map(int, row)] for row in rows])
    assert of(run, sites, edges=edges).table["percolates"][0] == spans


def test_replicas_that_all_percolate_leave_the_error_of_a_share(run):
    keys = {"size": 16, "initial": {"A": 0.9}, "replicas": 10}
    path = run(STILL, **keys, record={"snapshots": [0], "snapshot_replicas": 10})
    row = analysis.warnings(path, shuffles=0).table.iloc[0]
    assert row["percolates"] == 1
    assert row["percolates_stderr"] == pytest.approx((12 * 2 / 14**2 / 9) ** 0.5)


@pytest.mark.parametrize("sites", [30, 5000])
def test_shuffles_keep_the_count_and_favour_no_site(sites):
    habitable = np.arange(2 * sites).reshape(2, sites) % 2 == 0
    own = habitable & (np.arange(2 * sites).reshape(2, sites) < 0.6 * sites)
    habitat = Habitat(habitable, (True, True))
    stack = np.concatenate([*habitat.shuffles(own, 400, np.random.default_rng(1))])
    assert (stack.sum(axis=(1, 2)) == own.sum()).all()
    assert not stack[:, ~habitable].any()
    hits = stack[:, habitable].sum(axis=0)
    chi = np.square(hits - 120).sum() / (400 * 0.3 * 0.7) * (sites - 1) / sites
    assert 0.001 < stats.chi2.sf(chi, sites - 1) < 0.999


@pytest.mark.parametrize("replicas", [1, 4])
@pytest.mark.slow
def test_without_structure_the_chances_are_even_on_a_patchy_habitat(run, replicas):
    keys = {"size": [24, 32], "habitat": "top(fractal(0.6), 0.5)", "initial": {"A": 0.3}}
    keys |= {"replicas": replicas, "record": {"snapshots": [0], "snapshot_replicas": replicas}}
    path = run(STILL, **keys, sweep={"seed": list(range(200))})
    table = analysis.warnings(path, shuffles=99).table
    for name, level in itertools.product(INDICATORS, [0.05, 0.5]):
        hits = int((table[f"{name}_p"] <= level).sum())
        assert stats.binom.sf(hits - 1, 200, level) > 0.001, name
        assert level < 0.5 or hits > 70, name
    assert stats.ttest_1samp(table["variance"], 0.3 * 0.7 / 16).pvalue > 0.001


def test_the_ensembles_variance_and_autocorrelation_are_numpys(run):
    path = run(model="prey-predator", size=12, steps=20, replicas=70, record={"every": 2})
    prey = analysis.open_results(path)["density"].sel(species="prey").values[0]
    table = analysis.warnings(path, species="prey").table
    assert table["ensemble_variance"].tolist() == pytest.approx(prey.var(axis=0, ddof=1))
    lagged = np.diag(np.corrcoef(prey.T), 1)
    assert table["autocorrelation"].tolist() == pytest.approx([np.nan, *lagged], nan_ok=True)
    assert table["moran"].isna().all()


@pytest.mark.parametrize(
    ("densities", "before"),
    [([1, 0.6, 0.55, 0.5, 0.4, 0.1, 0.01], 5), ([0.6, 0.5, 0.4, 0.3], None), ([0, 0.5, 0], 2)],
)
def test_a_collapse_begins_at_the_steepest_fall(densities, before):
    assert before_collapse(np.array(densities), np.arange(len(densities))) == before


def test_uneven_times_do_not_move_the_collapse():
    times, densities = np.array([[0, 16, 22, 23, 24], [0.72, 0.5, 0.23, 0.12, 0]])
    assert before_collapse(densities, times) == 4


@pytest.mark.parametrize(("death", "last"), [(0.06, 100), ("0.06 + 20*(t > 55)", 55)])
def test_snapshots_between_records_neither_make_nor_move_a_collapse(run, death, last):
    keys = {"size": 32, "steps": 100, "replicas": 8, "initial": {"A": 0.4}}
    keys |= {"reactions": ["empty -> A @ 0.04", f"A -> empty @ {death}"]}
    record = {"every": 10, "snapshots": {"from": 5, "every": 5}, "snapshot_replicas": 4}
    finding = analysis.warnings(run(STILL, **keys, record=record), shuffles=0)
    assert set(finding.tables["trends"]["last"]) == {last}
    between = finding.table["caveats"].str.contains("between records")
    assert between.tolist() == finding.table["density"].isna().tolist() == [True, False] * 10


def test_a_sweep_whose_snapshots_are_all_between_records_has_its_trends(run):
    keys = {"size": 32, "steps": 40, "replicas": 4, "parameters": {"d": 0}}
    keys |= {"reactions": ["empty -> A @ 0.4", "A -> empty @ d"], "sweep": {"d": [1, 0.2, 0.5, 99]}}
    path = run(STILL, **keys, record={"every": 10, "snapshots": [35]})
    trends = analysis.warnings(path, shuffles=0).tables["trends"]
    assert trends.loc[0, ["first", "last"]].tolist() == [0.2, 1]


def test_too_few_shuffles_give_no_verdict(run):
    path = run(STILL, size=100, initial=lattice("clumped"))
    assert analysis.warnings(path, shuffles=50).table["alarm"][0] == ""


@pytest.mark.parametrize("births", [[1.4, 1.8, 2, 2.5, 3], [1.8, 2, 2.5, 3]])
def test_clumping_and_memory_rise_toward_the_contact_processs_threshold(run, births):
    record = {"snapshots": {"from": 110, "every": 10}, "snapshot_replicas": 24}
    keys = {"size": 48, "steps": 200, "replicas": 24, "record": record, "initial": {"A": 1}}
    reactions = ["A + empty -> A + A @ b", "A -> empty @ 1"]
    path = run(STILL, **keys, reactions=reactions, parameters={"b": 2}, sweep={"b": births})
    trends = analysis.warnings(path, shuffles=0).tables["trends"].set_index("indicator")
    assert trends.loc["moran", ["along", "first", "last"]].tolist() == ["b", 3, 1.8]
    assert set(trends.loc[["moran", "sdr", "autocorrelation", "ensemble_variance"], "trend"]) == {
        "rises"
    }
    assert ("no collapse" in trends.loc["moran", "caveats"]) == (1.4 not in births)


def test_a_table_without_rows_is_empty_and_has_its_cause(run, analyze):
    path = run(STILL, size=16, initial={"A": 1})
    finding, usual = analysis.warnings(path), of(run, lattice("clumped"))
    assert finding.tables["patches"].empty
    assert list(finding.tables["patches"]) == list(usual.tables["patches"].drop(columns="caveats"))
    for more in [], ["--csv"]:
        printed = analyze("warnings", path, "--table", "patches", *more)
        assert "exponent" in printed.out
        assert "patches is empty: no snapshots have patches of three sizes" in printed.err


DECAY = STILL | {"reactions": ["A -> empty @ d"], "parameters": {"d": 0.02}, "initial": {"A": 0.5}}
DECAY |= {"size": 32, "steps": 20, "replicas": 8, "record": {}}


def test_a_trend_without_a_verdict_names_its_own_cause(run):
    trends = analysis.warnings(run(DECAY)).tables["trends"].set_index("indicator")["caveats"]
    assert trends.index.tolist() == ["density", "ensemble_variance", "autocorrelation"]
    assert trends.str.contains("small ensemble").tolist() == [False, True, True]
    path = run(DECAY, record={"snapshots": [5, 10, 20], "snapshot_replicas": 1})
    trends = analysis.warnings(path, shuffles=0).tables["trends"].set_index("indicator")["caveats"]
    assert trends["moran"].endswith("no collapse; no trend")


def test_along_a_sweep_controls_have_trends_and_values_have_markers(run):
    keys = {"control": True, "pulse": [{"at": 2, "remove": 0.1}]}
    finding = analysis.warnings(run(DECAY, **keys, sweep={"d": [0.01, 0.02, 0.03]}), key="d")
    assert set(finding.tables["trends"]["control"]) == {"yes", "no"}
    assert finding.figure().axes[0].lines[0].get_marker() == "o"


@pytest.mark.parametrize("edges", ["periodic", "closed"])
def test_patches_below_at_and_above_the_percolation_threshold(run, edges):
    finding = analysis.warnings(run(case("percolation"), edges=edges), shuffles=0)
    table = finding.table.set_index("p").loc[[0.3, 0.592746, 0.7]]
    assert table["patch_fit"].tolist() == [
        "truncated power law",
        "power law",
        "truncated power law",
    ]
    assert table["caveats"].str.contains("giant patch").tolist() == [False, False, True]
    above = finding.tables["patches"].query("p == 0.7").set_index("law")
    assert above.loc["truncated power law", "cutoff"] > 0
    assert above["bic"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(("a", "b"), [(-2, 0.1), (0.5, 0.002), (1.9, 1e-4), (2.5, 0.03), (1, 2)])
def test_the_truncated_fit_finds_a_law_from_its_own_means(a, b):
    sizes = np.arange(1.0, 10**6)
    chances = sizes**-a * np.exp(-b * sizes)
    totals = np.array([[chances.sum(), chances @ np.log(sizes), chances @ sizes]])
    law = patch_sizes.fit_laws(Samples.of(totals), 1)[1]
    assert [law.exponent.value, law.cutoff.value] == pytest.approx([a, b], rel=1e-3)


def test_kendalls_tau_is_scipys():
    values = np.random.default_rng(1).integers(0, 6, 40).astype(float)
    assert kendalls_tau(values) == pytest.approx(stats.kendalltau(range(40), values).statistic)
    assert np.isnan(kendalls_tau(np.ones(5)))


@pytest.mark.parametrize(
    ("keys", "gaps", "reason"),
    [
        ({"size": 5}, ["variance", "skewness", "variance_p"], "few blocks"),
        ({"size": 7}, ["sdr", "sdr_p"], "no long waves"),
        ({"initial": {"A": 1}}, ["moran", "skewness", "sdr"], "uniform"),
        ({"habitat": "row == column"}, ["moran"], "no neighbours"),
        ({}, ["autocorrelation"], "first record"),
        ({}, ["moran_stderr"], "no error"),
        ({"steps": 1, "initial": {"A": 1}, "record": {}}, ["autocorrelation"], "replicas alike"),
        ({"record": {}}, ["moran", "largest_patch"], "no snapshots"),
    ],
)
def test_each_gap_has_its_reason(run, keys, gaps, reason):
    usual = {"size": 8, "initial": {"A": 0.5}, "replicas": 3}
    row = analysis.warnings(run(STILL | usual | keys)).table.iloc[-1]
    assert row[gaps].isna().all()
    assert reason in row["caveats"]
    assert ("no long waves" in row["caveats"]) == (keys.get("size", 8) < 8)


def test_a_report_returns_the_whole_finding_though_its_page_needs_no_test(run, tmp_path):
    path = run(DECAY, record={"snapshots": [20]}, size=16, sweep={"d": [0.01, 0.02, 0.03]})
    returned, whole = analysis.report(path, tmp_path)["warnings"], analysis.warnings(path)
    assert returned.table.equals(whole.table)
    assert returned.notes == whole.notes
    page = (tmp_path / f"{path.stem}.html").read_text("utf-8")
    assert "Early warnings" in page
    assert "few shuffles" not in page
