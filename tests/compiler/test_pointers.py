"""The checked build stops at an index that is out of bounds, and at no other."""

import shutil
import signal
import sys

import pytest

from tests.compiler.test_build import source
from tests.support import ROOT, cli, launch

CHECKED = {"HPCSIM_CHECK_INDICES": 1}
REACH = """
import sys
import numpy as np
from hpcsim.compiler.load import Packed, load_kernel
from tests.random.layout import Job

reach = load_kernel("tests.compiler.kernel", sys.argv[1]).function("reach")
for place in (0, 2, int(sys.argv[3])):
    reach(Packed(Job(np.array([int(sys.argv[2]), place]), 0, np.zeros(9, np.int64)[3:6])))
    print(place, flush=True)
"""


@pytest.mark.parametrize("place", [-1, 3])
@pytest.mark.parametrize("way", range(3), ids=["write", "read-after-offset", "stack"])
def test_one_place_beyond_either_end_is_caught(way, place):
    command = (sys.executable, "-c", REACH, source(), way, place)
    done = launch(*command, cwd=ROOT, env=CHECKED, status=-signal.SIGABRT)
    assert done.stdout.split() == ["0", "2"]
    assert "out of bounds in reach" in done.stderr
    assert f"byte {8 * place} of an array of 24" in done.stderr


@pytest.mark.indices
def test_an_off_by_one_planted_in_an_engine_is_found(tmp_path):
    shutil.copytree(ROOT / "hpcsim", tmp_path / "hpcsim")
    kernel = tmp_path / "hpcsim/engines/well_mixed/kernel.py"
    right = "for site in range(job.sites):"
    assert right in kernel.read_text()
    kernel.write_text(kernel.read_text().replace(right, "for site in range(job.sites + 1):"))
    settings = ("--set=run.approach=patch", "--set=run.until=1", "--set=output.snapshots=[1]")
    env = CHECKED | {"PYTHONPATH": tmp_path, "HPCSIM_CACHE": tmp_path / "cache"}
    done = cli("run", "contact", *settings, cwd=tmp_path, env=env, status=-signal.SIGABRT)
    assert "out of bounds in deal" in done.stderr
