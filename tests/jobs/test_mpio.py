"""The one failure that parallel HDF5 never returns from: see `make test-mpio`."""

import os
import sys

import pytest

import hpcsim
from tests.campaign.studies import (
    LATTICE,
    assert_same,
    interrupted,
    save,
    uninterrupted,
    work_files,
)
from tests.support import launch

pytestmark = pytest.mark.cluster

_FAILING_AT_THE_HEAD = """
import ctypes, os, sys
from hpcsim.campaign import runner
from hpcsim.cli.main import main
from hpcsim.store import blocks
runner.KEEP_SECONDS, blocks.CLOSE_SECONDS = 0, 3
injector = ctypes.CDLL(None)
injector.watch(os.fsencode(os.getcwd()), 0)
injector.arm(b"mpi-head", 1)
main()
"""


def test_a_close_that_hangs_ends_the_job(tmp_path):
    source, out = save(LATTICE, tmp_path / "study.toml"), tmp_path / "out.h5"
    interrupted(source, out, 4)
    (checkpoint,) = work_files(out, "checkpoints")
    words = ["env", f"LD_PRELOAD={os.environ['INJECTOR']}", sys.executable, "-c"]
    done = launch(
        *words, _FAILING_AT_THE_HEAD, "run", out, "--resume", ranks=2, cwd=tmp_path, status=1
    )
    assert done.stderr.count("cannot write") == 1 and "--resume" in done.stderr
    assert work_files(out, "checkpoints") == [checkpoint]
    hpcsim.run(source, out, resume=True).close()
    assert_same(out, uninterrupted(LATTICE))
