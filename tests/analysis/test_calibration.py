"""A quick part of `make calibrate`: some cases and draws, in fewer runs, by the same criteria."""

import pytest

from calibration.cases import cases
from calibration.criteria import REPLICAS
from calibration.draws import judge, try_draw
from calibration.families import families
from calibration.running import calibrate

pytestmark = pytest.mark.slow

QUICK = ["short", "drift", "peak", "faint", "power law", "pulse", "outlived", "ringing", "front"]
QUICK += ["one side", "no structure"]
FAMILIES, DRAWS = families(), 4


@pytest.fixture(scope="module")
def by_name():
    return {case.name: case for case in cases()}


def test_no_case_hides_another(by_name):
    assert [case.name for case in cases()] == list(by_name)


@pytest.mark.parametrize("name", QUICK)
def test_case(by_name, name, tmp_path):
    case = by_name[name]
    for replicas in REPLICAS:
        outcomes = calibrate(case, replicas, range(1, 26), tmp_path)
        failed = [
            (c.name, o.text) for c, o in zip(case.checks, outcomes, strict=True) if not o.passed
        ]
        assert (replicas, failed) == (replicas, [])


@pytest.mark.parametrize("name", FAMILIES)
def test_family(name):
    records = [
        record for number in range(1, DRAWS + 1) for record in try_draw(FAMILIES[name], number)
    ]
    failed = {kind: text for kind, (text, passed) in judge(records, DRAWS).items() if not passed}
    assert not failed


def test_a_family_fails_on_a_wrong_truth():
    records = [
        record for number in range(1, DRAWS + 1) for record in try_draw(FAMILIES["rings"], number)
    ]
    wrong = [one | {"truth": 1.2 * one["truth"]} for one in records if "truth" in one]
    assert not judge(wrong, DRAWS)["`oscillation` period"].passed
