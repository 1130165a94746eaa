"""A replica's state is a value: it can be copied in memory, and continued on any branch."""

import numpy as np
import pytest

from experiments import EVERY_KIND, network, sequential
from helpers import data, z_scores
from hpcsim.experiment.load import load_experiment
from hpcsim.experiment.source import read_source
from hpcsim.parallel.group import Group
from hpcsim.running.simulation import Simulation

COPIED_AT = 7  # between two records, and before the pulses and the last presses
TOLERANCE = 4.5  # standard errors

CASES = {
    "reactions on tiles and a map": EVERY_KIND["reactions on a map"],
    "event lists, whose order is kept": sequential(EVERY_KIND["lists on a map"]),
    "individuals on a random landscape": EVERY_KIND["evolving-lv"],
}
SMALL = {
    "reactions": network(
        "A + empty -> A + A @ 2", "A -> empty @ 1", species="empty A", initial={"A": 0.5}
    ),
    "individuals": {"model": "evolving-lv"},
}


def new_simulation(keys):
    experiment = load_experiment(read_source(keys))
    return Simulation(experiment.points[0], experiment.positions[0].key, Group(), (1, 1))


def state_at(simulation, replica, step):
    """Run a replica up to a step, unless it is there already, and copy its state."""
    while not simulation.is_running or simulation.step < step:
        simulation.advance(range(replica, replica + 1), until=step)
    assert simulation.step == step
    return simulation.state().copy()


def finish(simulation, replica):
    """Run a replica to its end, and return the records since its start or resumption."""
    while not simulation.output.finished:
        simulation.advance(range(replica, replica + 1))
    return simulation.output.take_finished()[0].records


def future(simulation, replica, state):
    simulation.resume(replica, state)
    return finish(simulation, replica)


def contents(state):
    return [(rect, packed.tobytes()) for rect, packed in state.bands], state.order.tobytes()


@pytest.mark.parametrize("case", CASES)
def test_a_copy_goes_on_as_the_uninterrupted_run(run, case):
    stored, original = data(run(CASES[case])), new_simulation(CASES[case])
    state = state_at(original, 1, COPIED_AT)
    assert bool(len(state.order)) == ("order" in case)
    whole = finish(original, 1)
    counts = stored["counts"][0, 1]
    np.testing.assert_array_equal(whole[:, : counts.shape[1]], counts)

    used = new_simulation(CASES[case])
    finish(used, 2)
    for simulation in original, original, used, new_simulation(CASES[case]):
        np.testing.assert_array_equal(future(simulation, 1, state), whole[COPIED_AT // 2 + 1 :])
        assert contents(simulation.state()) == contents(original.state())


@pytest.mark.parametrize("case", CASES)
def test_a_branch_keeps_the_past_and_the_maps_but_has_its_own_future(case):
    simulation = new_simulation(CASES[case])
    state = state_at(simulation, 1, COPIED_AT)

    def maps():
        if simulation.point.model.has_landscape:
            return simulation.region.landscape.tobytes()
        return simulation.events.fields.walls.tobytes()

    futures, last_maps = [], set()
    for branch in range(3):
        simulation.resume(1, state.on_branch(branch))
        resumed = simulation.state()
        assert resumed.position == state.position._replace(branch=branch)
        assert contents(resumed) == contents(state)
        futures.append(finish(simulation, 1))
        last_maps.add(maps())
    assert len({one.tobytes() for one in futures}) == 3
    assert len(last_maps) == 1

    # A copy of a branch stays on that branch.
    simulation.resume(1, state.on_branch(2))
    later = state_at(simulation, 1, COPIED_AT + 4)
    np.testing.assert_array_equal(future(simulation, 1, later), futures[2][2:])


@pytest.mark.parametrize("model", SMALL)
def test_branches_are_independent_and_alike(model):
    replicas = 400
    keys = SMALL[model] | {"size": 12, "steps": 3, "replicas": replicas, "seed": 1}
    simulation, ends = new_simulation(keys), np.zeros((4, replicas))
    for replica in range(replicas):
        state = state_at(simulation, replica, 2)
        for branch in range(4):
            ends[branch, replica] = future(simulation, replica, state.on_branch(branch))[-1, 1]

    def correlation(one, other):
        """Return it in standard errors of none."""
        return np.corrcoef(one, other)[0, 1] * np.sqrt(replicas)

    # The shared past cancels in a difference, which leaves what two futures have in common.
    own, first, second, third = ends
    assert abs(correlation(own - second, first - third)) < TOLERANCE
    assert abs(correlation(own - first, second - third)) < TOLERANCE
    assert correlation(own - second, own - third) > TOLERANCE  # a shared future would show
    assert correlation(own, first) > TOLERANCE  # and so does the shared past
    assert abs(z_scores(own - first, np.zeros(replicas))) < TOLERANCE
