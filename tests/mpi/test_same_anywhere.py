"""The data depend on the experiment alone. Run with `mpiexec -n 6 pytest --with-mpi`."""

import json
import os
import time

import h5py
import numpy as np
import pytest

import hpcsim
from experiments import AWKWARD, EVERY_KIND, LANDSCAPES, SPARSE
from gis import valley
from helpers import assert_same_data, data
from hpcsim.engines.herds import blocks
from hpcsim.parallel import rows
from hpcsim.parallel.group import Group
from hpcsim.running import events, simulation
from hpcsim.storage import checkpoints

pytestmark = pytest.mark.mpi(min_size=6)

WRITERS = ["mpi-io", "mpio"] if h5py.get_config().mpi else ["mpi-io"]


def quick_for(models, *quick):
    """All these models, of which only some are in the quick suite."""
    return [pytest.param(one, marks=[] if one in quick else pytest.mark.slow) for one in models]


def of_kind(model):
    """Formulas take a hundred substeps a step by default, which is tested without maps."""
    window = {"window": 0.125} if "formulas on a map" in model else {}
    return EVERY_KIND[model] | {"update": EVERY_KIND[model]["update"] | window}


@pytest.fixture
def run_on(world, folder):
    """Runs on the first so many ranks, while the others sleep."""

    def run_on(ranks, experiment, name=None, **options):
        path = folder / (name or f"{ranks}-{'-'.join(map(str, options.values()))}.h5")
        comm = world.Split(int(world.rank < ranks))
        if world.rank < ranks:
            hpcsim.run(experiment, path, comm=comm, quiet=True, **options)
        Group(world).barrier()
        comm.Free()
        return path

    return run_on


@pytest.mark.parametrize("ranks", [2, 3, 5])
@pytest.mark.parametrize("writer", WRITERS)
def test_ensemble_is_the_same_on_any_ranks_and_through_any_writer(run_on, ranks, writer):
    experiment = AWKWARD["prey-predator"] | {
        "update": {},
        "replicas": 7,
        "sweep": {"size": [10, [12, 17]], "record.every": [2, 3]},
    }
    assert_same_data(run_on(1, experiment, writer="h5py"), run_on(ranks, experiment, writer=writer))


def test_more_ranks_than_replicas(run_on):
    experiment = {"model": "cyclic", "size": 8, "steps": 5, "replicas": 2, "seed": 1}
    assert_same_data(run_on(1, experiment), run_on(5, experiment))


@pytest.mark.parametrize(
    "model", quick_for(AWKWARD, "reactions", "discrete", "chase-escape", "grassland", "evolving-lv")
)
def test_lattice_is_the_same_in_any_layout(run_on, model):
    alone = run_on(1, experiment := of_kind(model), writer="h5py")
    for ranks, each in [(2, 2), (3, 3), (4, 4), (6, 6), (4, 2), (6, 3), (5, None)]:
        assert_same_data(alone, run_on(ranks, experiment, ranks_per_replica=each))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["reactions", "chase-escape", "grassland", "evolving-lv"])
@pytest.mark.parametrize(
    ("size", "tile", "ranks"), [([13, 12], 2, 4), ([3, 53], 7, 3), ([41, 2], 5, 2)]
)
def test_tiny_tiles_and_thin_lattices(run_on, model, size, tile, ranks):
    experiment = AWKWARD[model] | {"size": size, "update": {"scheme": "tiled", "tile": tile}}
    experiment["initial"] = dict.fromkeys(experiment["initial"], 0.3)
    assert_same_data(run_on(1, experiment), run_on(ranks, experiment, ranks_per_replica=ranks))


def test_sizes_of_a_sweep_get_layouts_of_their_own(run_on):
    experiment = {
        "model": "prey-predator",
        "steps": 4,
        "seed": 2,
        "sweep": {"size": [20, 30, 2048]},
    }
    path = run_on(4, experiment)
    assert_same_data(run_on(1, experiment), path)
    with h5py.File(path, locking=False) as file:
        assert b'"ranks_per_replica":[4,1]' in file["provenance/runs"][0]


def test_movement_conserves_particles_across_borders_and_corners(run_on):
    swaps = [("A", "empty"), ("B", "empty"), ("A", "B")]
    experiment = AWKWARD["reactions"] | {
        "reactions": [f"{a} + {b} -> {b} + {a} @ 3 * birth" for a, b in swaps],
        "initial": {"A": {"count": 1500}, "B": {"count": 777}},
        "pulse": [],
    }
    found = data(run_on(6, experiment, ranks_per_replica=6))
    assert (found["counts"] == [67 * 101 - 2277, 1500, 777]).all()
    first, last = found["snapshots"][0, 0, [0, -1]]
    assert np.bincount(last.ravel()).tolist() == [67 * 101 - 2277, 1500, 777]
    assert (first != last).mean() > 0.4


@pytest.mark.parametrize("model", ["reactions", "evolving-lv"])
def test_start_lattice_is_read_in_parts(run_on, world, folder, model):
    shape = (67, 101) if model == "reactions" else (2, 67, 101)
    lattice = np.random.default_rng(1).integers(0, 3, shape)
    if world.rank == 0:
        np.save(folder / "start.npy", lattice)
    experiment = AWKWARD[model] | {"initial": str(folder / "start.npy")}
    path = run_on(6, experiment, ranks_per_replica=6)
    np.testing.assert_array_equal(data(path)["snapshots"][0, 0, 0], lattice)
    assert_same_data(run_on(1, experiment), path)


@pytest.mark.parametrize("model", quick_for(LANDSCAPES | SPARSE, "reactions on a map", "growing"))
def test_a_changing_habitat_and_lists_are_the_same_in_any_layout(run_on, model):
    alone = run_on(1, experiment := of_kind(model), writer="h5py")
    for ranks, each in [(2, 2), (6, 6), (6, 3)]:
        assert_same_data(alone, run_on(ranks, experiment, ranks_per_replica=each))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["prey-predator", "chase-escape", "grassland", "evolving-lv"])
@pytest.mark.parametrize("shape", [(1, 300), (40, 51)])
def test_a_map_file_is_read_in_parts(run_on, world, folder, model, shape):
    quality = np.random.default_rng(1).random(shape)
    quality[quality < 0.1] = np.nan
    if world.rank == 0:
        np.save(folder / "quality.npy", quality)
    experiment = AWKWARD[model] | {
        "size": list(shape),
        "maps": {"quality": {"file": str(folder / "quality.npy")}},
        "initial": {"prey": "quality/2", "predator": 0.1},
    }
    path = run_on(6, experiment, ranks_per_replica=6)
    np.testing.assert_array_equal(data(path)["snapshot_walls"][0, 0, 0], np.isnan(quality))
    assert_same_data(run_on(1, experiment), path)


@pytest.mark.parametrize("model", quick_for(EVERY_KIND, "prey-predator", "growing"))
def test_resuming_in_other_layouts(run_on, model, monkeypatch):
    """Each run stops at its first pause, which is often inside a step."""
    experiment = of_kind(model) | {"replicas": 2}
    for seconds in (0, 0.001, 0.002):
        monkeypatch.setattr(simulation, "_SECONDS_A_CALL", seconds)
        for ranks, each in [(4, 4), (1, 1), (6, 6), (2, 1), (6, 3), (3, 3)]:
            options = {"resume": True, "max_time": 0, "ranks_per_replica": each}
            path = run_on(ranks, experiment, "broken.h5", **options)
        assert seconds or list(path.parent.glob("*.checkpoints/*.json"))
    run_on(2, experiment, "broken.h5", resume=True, ranks_per_replica=2)
    assert_same_data(run_on(1, experiment), path)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["grassland", "grassland on a map"])
def test_herds_in_blocks_cross_borders_and_checkpoints(run_on, model, monkeypatch):
    """A lattice this small is otherwise stepped whole."""
    whole, cuts, cut = run_on(1, experiment := of_kind(model)), [], blocks.cut_into_blocks
    monkeypatch.setattr(blocks, "SIDE", 14)
    monkeypatch.setattr(blocks, "LARGEST_WHOLE", 0)
    monkeypatch.setattr(blocks, "cut_into_blocks", lambda *a: cuts.append(cut(*a)) or cuts[-1])
    assert_same_data(whole, run_on(6, experiment, ranks_per_replica=6))
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    for ranks in 4, 1, 6:
        path = run_on(ranks, experiment, "x.h5", resume=True, max_time=0, ranks_per_replica=ranks)
    assert list(path.parent.glob("*.checkpoints/*.json"))
    assert_same_data(whole, run_on(2, experiment, "x.h5", resume=True, ranks_per_replica=2))
    assert min(len(one.blocks) for one in cuts) > 2


@pytest.mark.slow
def test_a_crowd_too_large_for_a_byte_crosses_borders_and_checkpoints(run_on, world, folder):
    lattice = np.zeros((3, 67, 101), int)
    lattice[1, 30:36, 45:50] = 3000  # where the blocks meet, and on some of them only
    if world.rank == 0:
        np.save(folder / "start.npy", lattice)
    experiment = AWKWARD["grassland"] | {"initial": str(folder / "start.npy"), "replicas": 1}
    for ranks in 4, 6, 2:
        run_on(ranks, experiment, "x.h5", resume=True, max_time=0, ranks_per_replica=ranks)
    path = run_on(4, experiment, "x.h5", resume=True, ranks_per_replica=4)
    assert_same_data(run_on(1, experiment), path)
    assert data(path)["counts"][0, 0, :3, 1].tolist() == [90_000] * 3


def test_stop_and_limit_are_decided_by_all_ranks_together(run_on):
    experiment = AWKWARD["evolving-lv"] | {"limit": 4, "pulse": [], "stop": "any-extinct"}
    experiment["sweep"] = {"sigma": [1, 0]}
    experiment["parameters"] = {"mu": 1, "zeta": 0}
    experiment["initial"] = {"predator": {"count": 300}, "prey": 0.05}
    experiment["steps"] = 60
    path = run_on(4, experiment, ranks_per_replica=4)
    assert_same_data(run_on(1, experiment), path)
    assert set(data(path)["ending"].ravel()) == {1, 2}


def test_a_drawn_seed_is_the_same_on_all_ranks(run_on):
    experiment = {"model": "cyclic", "size": 8, "steps": 5, "replicas": 6}
    path = run_on(3, experiment)
    with h5py.File(path, locking=False) as file:
        seed = int(file.attrs["experiment"].split('"seed": ')[1].split(",")[0])
    assert_same_data(path, run_on(1, experiment | {"seed": seed}))


@pytest.mark.parametrize(
    ("keys", "each", "advice"),
    [
        ({"update": {}}, 2, 'update.scheme = "tiled"'),
        ({"update": {}, "neighbourhood": "well-mixed"}, 2, "--ranks-per-replica 1"),
        ({"update": {"scheme": "tiled", "tile": 60}}, 6, "--ranks-per-replica 1 or 2"),
        ({}, 4, "1, 2, 3 or 6 would"),
    ],
)
def test_impossible_layout_is_refused_on_every_rank(world, folder, keys, each, advice):
    with pytest.raises(hpcsim.InputError, match=advice):
        hpcsim.run(AWKWARD["prey-predator"] | keys, folder / "x.h5", ranks_per_replica=each)
    assert not list(folder.iterdir())


def last_run(path):
    with h5py.File(path, locking=False) as file:
        return json.loads([slot for slot in file["provenance/runs"] if slot][-1])


@pytest.mark.parametrize("writer", WRITERS)
def test_a_shared_lattices_snapshots_are_written_in_whole_rows(run_on, writer, monkeypatch):
    monkeypatch.setattr(rows, "_BYTES_A_ROUND", 1000)
    experiment = AWKWARD["prey-predator"] | {"size": [48, 900], "replicas": 1}
    path = run_on(6, experiment, ranks_per_replica=6, writer=writer)
    assert_same_data(run_on(1, experiment), path)
    assert last_run(path)["mean_of_ranks"]["writes"] < 8  # in blocks, over 48 for each of three


@pytest.mark.slow
def test_a_slow_rank_gets_less(run_on, world, monkeypatch):
    start, mine = events.Events.start, []

    def slowly(*given):
        time.sleep(0.1 if world.rank == 1 else 0.005)
        mine.append(start(*given))

    experiment = {"model": "cyclic", "size": 200, "steps": 300, "replicas": 300, "seed": 1}
    experiment |= {"initial": {"X1": 1}, "stop": "any-extinct"}
    alone = run_on(1, experiment)
    monkeypatch.setattr(events.Events, "start", slowly)
    monkeypatch.setattr(events.Events, "_linked", lambda *_: (10**7, 0, 0))  # Python starts each
    assert_same_data(alone, run_on(3, experiment))
    shares = world.allgather(len(mine))
    assert (sum(shares), 0 < shares[1] < 50, min(shares[0], shares[2]) > 50) == (300, True, True)


def test_checkpoints_take_turns_and_no_rank_lists_the_folder(run_on, world, monkeypatch):
    experiment, listings, listdir = AWKWARD["prey-predator"] | {"replicas": 1}, [], os.listdir
    monkeypatch.setattr(checkpoints, "_WRITING_AT_ONCE", 2)
    monkeypatch.setattr(simulation, "_SECONDS_A_CALL", 0)
    for name in "listdir", "scandir":
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, real=real: listings.append(path) or real(path))
    spans, write = [], checkpoints.write_piece

    def timed(*arguments):
        began = time.time()
        time.sleep(0.002)
        spans.append((began, time.time()))
        return write(*arguments)

    monkeypatch.setattr(checkpoints, "write_piece", timed)
    path = run_on(6, experiment, ranks_per_replica=6, checkpoint_every=0)
    ours = [one for one in listings if "checkpoints" in str(one)]
    assert len(ours) <= (world.rank == 0) < 20 < len(spans)
    everyone = [span for own in world.allgather(spans) for span in own]
    assert max(sum(a <= began < b for a, b in everyone) for began, _ in everyone) <= 2
    assert_same_data(run_on(1, experiment), path)
    assert not [name for name in listdir(path.parent) if "checkpoints" in name]


@pytest.mark.slow
@pytest.mark.parametrize("edges", ["closed", "periodic"])
def test_maps_from_a_gis_give_the_same_data(run_on, world, folder, edges):
    experiment = world.bcast(valley(folder, 300, 200) if world.rank == 0 else None)
    experiment |= {"edges": edges, "update": {"scheme": "tiled", "tile": 32}}
    alone = run_on(1, experiment)
    for ranks in 2, 6:
        assert_same_data(alone, run_on(ranks, experiment, ranks_per_replica=ranks))
