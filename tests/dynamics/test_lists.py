"""Lists, the change between methods, sleeping tiles, and many replicas in a call."""

import numpy as np
import pytest
from scipy import stats

import hpcsim
from experiments import SPARSE, network, sequential
from helpers import assert_same_data, data, z_scores
from hpcsim.engines.reactions.region import ReactionRegion
from hpcsim.kernels.jit import compiled
from hpcsim.kernels.random import exponential, nth_word
from hpcsim.running import events, output, simulation
from references.master_equation import MasterEquation
from references.networks import as_experiment, deviations
from references.plain_models import EIGHT, FOUR, pair_counts

CONTACT = network("A + empty -> A + A @ 1.64877", "A -> empty @ 1", species="empty A")
ONE_SEED = {"initial": {"A": {"count": 1}}}


def draw_waits(waits):
    for k in range(len(waits)):
        waits[k] = exponential(nth_word(np.uint64(1), k))


def test_waiting_times_are_exponential():
    waits = np.zeros(4_000_000)
    compiled(draw_waits)(waits)
    edges = np.append(stats.expon.ppf(np.linspace(0, 1, 200)[:-1]), [7.7, 9, 11, np.inf])
    found = np.histogram(waits, edges.clip(max=1e9))[0]
    expected = np.diff(stats.expon.cdf(edges)) * len(waits)
    assert stats.chisquare(found, expected).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_auto_changes_method_within_a_step_and_stays_exact(run, seed):
    """One reaction is so fast that its species' coming and going decides the method."""
    random, replicas = np.random.default_rng(seed), 20_000
    reactions = [((0,), (1,), 0.3), ((1,), (2,), 0.4), ((2,), (0,), 2.0), ((2, 1), (1, 2), 60.0)]
    for _ in range(3):
        before, after = map(tuple, random.integers(3, size=(2, 2)).tolist())
        reactions.append((before, after, round(random.uniform(0.2, 2), 2)))
    neighbourhood = ["von-neumann", "moore"][seed % 2]
    keys = {"size": [2, 4], "steps": 3, "neighbourhood": neighbourhood, "replicas": replicas}
    auto, *pure = (
        data(run(as_experiment(reactions), **keys, update={"method": method}))["counts"][0]
        for method in ("auto", "attempts", "lists")
    )
    assert all((auto[:, 1] != one[:, 1]).any(axis=1).mean() > 0.1 for one in pure)
    exact = MasterEquation((2, 4), 3, neighbourhood)
    generator, states = exact.generator(reactions), [exact.start([0.3, 0.5, 0.2])]
    for _ in range(3):
        states.append(exact.step(generator, states[-1]))
    moments = np.moveaxis([exact.moments(state) for state in states], 1, 0)
    assert max(deviations(auto, *moments)) < 4.5


@pytest.mark.parametrize("model", ["growing", "growing by formulas"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"update": {}},
        {"update": {"scheme": "tiled", "tile": 2, "method": "lists"}, "size": [9, 13]},
        {"update": {"method": "lists"}, "size": [2, 40]},
        {"update": {"scheme": "tiled", "tile": 30}, "size": [1, 500]},
        {"edges": "closed"},
    ],
)
def test_records_that_are_kept_up_agree_with_the_snapshots(run, model, keys):
    record = {"snapshots": [*range(25)], "snapshot_replicas": 3, "zones": ["west"]}
    experiment = SPARSE[model] | keys | {"record": record, "maps": {"west": "column < 7"}}
    found = {name: one[0] for name, one in data(run(experiment)).items()}
    planes = np.stack([found["snapshots"] == k for k in range(3)], axis=2)
    assert len(np.unique(found["counts"][..., 1])) > 10
    np.testing.assert_array_equal(found["counts"], planes.sum(axis=(3, 4)))
    np.testing.assert_array_equal(found["zone_counts"][:, :, 0], planes[..., :7].sum(axis=(3, 4)))
    steps = FOUR[:2] if planes.shape[3] == 1 else EIGHT if model == "growing" else FOUR
    planes = np.pad(planes, [(0, 0)] * 3 + [(0, int("edges" in keys))] * 2)
    pairs = [[pair_counts(one, steps) for one in own] for own in planes]
    np.testing.assert_array_equal(found["pairs"], pairs)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["growing", "growing by formulas"])
@pytest.mark.parametrize("method", ["lists", "auto"])
def test_tiles_by_either_method_agree_with_sequential_attempts(run, model, method):
    keys = {"size": [24, 30], "steps": 16, "replicas": 1500, "record": {"every": 4}}
    tiled = {"scheme": "tiled", "tile": 8, "window": 0.02, "method": method}
    ours, theirs = (
        data(run(SPARSE[model], **keys, update=update, seed=seed))
        for seed, update in enumerate([tiled, {"method": "attempts"}])
    )
    for name in "counts", "pairs":
        assert np.abs(z_scores(ours[name][0], theirs[name][0])).max() < 4.5


# The master equation's lattices are all edge. These have a core, where the quick loops run.
IN_THE_CORE = {
    "one list, both sites change": [
        "A + empty -> empty + A @ 1.5",
        "A + A -> empty + B @ 1",
        "A + A -> A + empty @ 0.7",
        "A + empty -> A + A @ 0.5",
        "A + empty -> B + B @ 0.1",
    ],
    "several lists and the area": [
        "A + empty -> B + A @ 2",
        "B + A -> A + empty @ 3",
        "B -> empty @ 0.8",
        "A -> B @ 0.3",
        "empty -> A @ 0.01",
    ],
    "rates far apart": ["A + empty -> A + A @ 0.6", "A -> B @ 0.5", "B + B -> B + empty @ 1e-17"],
    "many outcomes": [
        f"A + empty -> {c} + {d} @ 0.2" for c in ("empty", "A", "B") for d in ("empty", "A", "B")
    ],
    "a map": ["A + empty -> A + A @ 3*column/columns", "A -> B @ 1", "B -> empty @ 2"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_THE_CORE)
@pytest.mark.parametrize("size", [[16, 18], [1, 200]])
def test_lists_agree_with_attempts_inside_a_lattice(run, name, size):
    keys = {"size": size, "steps": 4, "replicas": 20_000, "initial": {"A": 0.05}}
    experiment = network(*IN_THE_CORE[name], species="empty A B", **keys)
    ours, theirs = (data(run(experiment, update={"method": m})) for m in ("lists", "attempts"))
    for kind in "counts", "pairs":
        assert np.abs(z_scores(ours[kind][0, :, 1:], theirs[kind][0, :, 1:])).max() < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("model", SPARSE)
@pytest.mark.parametrize("tiled", [False, True])
def test_what_is_recorded_and_idle_perturbations_change_nothing(run, model, tiled):
    experiment = SPARSE[model] if tiled else sequential(SPARSE[model])
    idle = [{"at": 3, "remove": 0}, *experiment["pulse"]]
    every, seldom = (
        data(run(experiment, **keys))["counts"]
        for keys in ({"record": {}}, {"record": {"every": 12, "snapshots": [5, 13]}, "pulse": idle})
    )
    np.testing.assert_array_equal(every[:, :, ::12], seldom)


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("reactions", [["A -> empty @ 1"], ["A -> empty @ 1", "empty -> A @ 1e-3"]])
def test_a_zone_changes_nothing(run, tiled, reactions):
    experiment = {"model": "reactions", "species": ["empty", "A"], "size": 50, "steps": 20}
    experiment |= {"reactions": ["A + empty -> A + A @ 2", *reactions], "initial": {"A": 0.004}}
    experiment |= {"replicas": 4, "maps": {"west": "column < 17"}}
    experiment |= {"update": {"scheme": "tiled" if tiled else "sequential"}}
    plain, zoned = (data(run(experiment, record=r))["counts"] for r in ({}, {"zones": ["west"]}))
    np.testing.assert_array_equal(plain, zoned)


def test_plan_tries_a_run_whose_cost_follows_its_events():
    """No time is asserted but the bound from area and rates, which is hours here."""
    experiment = {"model": "reactions", "species": ["empty", "A"], "size": 500, "steps": 10**5}
    experiment |= {"reactions": ["A + empty -> A + A @ 1", "A -> empty @ 2"], "replicas": 100}
    experiment |= {"initial": {"A": {"count": 1}}, "record": {"every": 1000}, "seed": 1}
    tried, bound = (
        hpcsim.plan(experiment, overrides={"update.method": m}) for m in ("auto", "attempts")
    )
    assert ("short trial" in tried.text, "short trial" in bound.text) == (True, False)
    assert tried.seconds < bound.seconds / 10


def test_a_checkpoint_needs_the_order_of_the_lists(run, tmp_path, monkeypatch):
    experiment = CONTACT | {"size": 60, "steps": 20, "initial": {"A": 0.01}, "seed": 1}
    for path in tmp_path / "whole.h5", tmp_path / "forgetful.h5":
        hpcsim.run(experiment | {"steps": 3}, path, keep_state=True, quiet=True)
    hpcsim.run(experiment, tmp_path / "whole.h5", extend=True, quiet=True)
    assert_same_data(tmp_path / "whole.h5", straight := run(experiment))
    monkeypatch.setattr(ReactionRegion, "set_order", lambda *_: None)
    hpcsim.run(experiment, tmp_path / "forgetful.h5", extend=True, quiet=True)
    assert (data(tmp_path / "forgetful.h5")["counts"] != data(straight)["counts"]).any()


SIR = network("I + S -> I + I @ 0.8234995", "I -> R @ 0.1765005", species="S I R")


# From benchmarks/baselines/site_lists.c with N=1 and the seeds 1 to 20,000, at L=64 and T=100: the
# share of the runs in which species 1 is left, and the last species' mean count, with their errors.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "survival", "size"),
    [
        (CONTACT | ONE_SEED, (0.0786, 0.0019), (3.932, 0.12)),
        (SIR | {"initial": {"I": {"count": 1}}}, (0.5974, 0.0035), (463.3, 3.1)),
    ],
)
def test_spreading_from_one_seed_agrees_with_the_c_program(run, experiment, survival, size):
    last = data(run(experiment, size=64, steps=100, replicas=10_000, record={"every": 100}))
    last = last["counts"][0, :, -1]
    for ours, (theirs, error) in (last[:, 1] > 0, survival), (last[:, -1], size):
        assert abs(ours.mean() - theirs) < 4 * np.hypot(stats.sem(ours), error)


def test_a_sparse_start_has_its_densities_everywhere(run):
    start = {"A": 0.004, "B": 0.008}
    still = network("A -> B @ 0", species="empty A B", size=[50, 70], steps=0, replicas=3000)
    found = data(run(still, initial=start, record={"snapshots": [0], "snapshot_replicas": 3000}))
    for k, density in enumerate(start.values(), 1):
        held = found["snapshots"][0, :, 0] == k
        assert abs(held.mean() - density) < 4 * np.sqrt(density / held.size)
        for axes in (1, 2), 0:
            sums = held.sum(axis=axes)
            assert sums.var() == pytest.approx(
                sums.mean(), rel=4.5 * np.sqrt(2.1 / sums.size) + density
            )


MANY = {
    "one seed": CONTACT | ONE_SEED,
    "until it dies": CONTACT | ONE_SEED | {"stop": "any-extinct", "steps": 3000},
    "closed": CONTACT
    | ONE_SEED
    | {"edges": "closed", "record": {"zones": ["z"], "every": 4}, "maps": {"z": "row < 9"}},
    "given": CONTACT | {"initial": {"A": "(row == 5)*(column < 3)"}, "habitat": "column != 9"},
    "tiled": CONTACT | {"initial": {"A": 0.01}, "update": {"scheme": "tiled", "tile": 8}},
    "perturbed": {
        "model": "prey-predator",
        "initial": {"prey": 0.3},
        "press": [{"at": 0, "r": 2}, {"at": 9, "m": 0.2}, {"at": 20, "m": 0.2}],
        "pulse": [
            {"at": 2, "every": 7, "remove": 0.02, "leave": "predator"},
            {"at": 9, "remove": 0.5},
        ],
        "control": True,
        "sweep": {"record.every": [1, 7], "steps": [30, 23]},
    },
    "formulas": network("empty -> A @ density(A)*(t < 9)", "A -> empty @ 0.9", species="empty A")
    | ONE_SEED,
    "discrete": network(
        "empty -> A @ near(A)", "A -> empty @ 0.6", species="empty A", time="discrete"
    )
    | ONE_SEED,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MANY)
def test_many_replicas_in_a_call_give_the_data_of_one_at_a_time(run, monkeypatch, name):
    experiment = {"size": 24, "steps": 30, "replicas": 70} | MANY[name]
    calls, plain = [], simulation.Simulation.advance

    def advance(self, *given):
        plain(self, *given)
        calls.append((self.output.finished, self.is_running))

    monkeypatch.setattr(simulation.Simulation, "advance", advance)
    together = run(experiment)
    assert max(done for done, _ in calls) > 60
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 2e-7)
    interrupted = run(experiment)
    assert any(running for _, running in calls)
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0.1)
    monkeypatch.setattr(output, "_MOST_REPLICAS", 1)
    monkeypatch.setattr(events.Events, "_linked", lambda *_: (1, 0, 0))  # Python does all events
    for path in together, interrupted:
        assert_same_data(path, run(experiment))


def test_lists_are_refused_where_there_are_none():
    with pytest.raises(hpcsim.InputError, match="reactions in continuous time"):
        hpcsim.plan({"model": "grassland", "size": 9, "steps": 1, "update": {"method": "lists"}})
