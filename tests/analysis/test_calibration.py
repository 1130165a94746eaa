"""A quick part of `make calibrate`: some of its cases, in fewer runs, by the same criteria."""

import pytest

from calibration.cases import cases
from calibration.criteria import REPLICAS
from calibration.running import calibrate

QUICK = ["short", "drift", "peak", "faint", "power law", "pulse", "outlived", "ringing", "front"]
QUICK += ["one side", "no structure"]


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
