"""What a release stored opens, whole, in every later one."""

import json
import shutil
from pathlib import Path

import h5py
import pytest

import hpcsim
import hpcsim_analysis
from hpcsim.storage.format import CHECKPOINT_VERSION, VERSION

HERE = Path(__file__).parent


@pytest.fixture(
    params=sorted(HERE.glob("v*/*.h5")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def sample(request, tmp_path):
    folder = shutil.copytree(request.param.parent, tmp_path / "sample")
    return folder / request.param.name, json.loads(request.param.with_suffix(".json").read_text())


def test_there_are_samples_of_every_format_before_the_one_in_development():
    manifests = [json.loads(path.read_text()) for path in HERE.glob("v*/*.checkpoints/*.json")]
    assert {manifest["format_version"] for manifest in manifests} == {*range(1, CHECKPOINT_VERSION)}
    assert [len(list(HERE.glob(f"v{k}/*.h5"))) for k in range(1, VERSION)] == [4, 6]


def test_results_open(sample):
    path, known = sample
    assert hpcsim_analysis.series(path).table["mean"].tolist() == pytest.approx(known["means"])
    assert hpcsim_analysis.open_results(path).load()["snapshots"].notnull().any()
    assert (hpcsim.status(path).state, hpcsim.status(path).done) == ("stopped", 1)


def test_a_newer_format_is_refused_by_name(sample):
    with h5py.File(sample[0], "r+") as file:
        file.attrs["format_version"] = 99
    for opener in hpcsim.status, hpcsim_analysis.series:
        with pytest.raises(ValueError, match="version 99: it needs a newer hpcsim"):
            opener(sample[0])
