import json
import sys

import pytest

from experiments import AWKWARD
from helpers import assert_same_data, execute

pytestmark = pytest.mark.slow

RUN = "import hpcsim, json, sys; hpcsim.run(json.loads(sys.argv[1]), 'plain.h5')"


@pytest.mark.parametrize("model", ["prey-predator", "grassland", "chase-escape", "evolving-lv"])
def test_the_data_do_not_depend_on_the_instruction_set(run, tmp_path, model):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    done = execute(sys.executable, "-c", RUN, json.dumps(AWKWARD[model]), cwd=tmp_path, env=plain)
    assert done.code == 0, done.err
    assert_same_data(tmp_path / "plain.h5", run(AWKWARD[model]))
