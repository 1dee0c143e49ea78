"""A request to stop is heard in a compile and in the gather, which have nothing to checkpoint."""

import contextlib
import itertools
import signal
import sys
import time

import psutil
import pytest

import hpcsim
from hpcsim.campaign import builder, stopping
from hpcsim.campaign.output import Output
from hpcsim.cli.main import execute
from tests.campaign.studies import (
    LATTICE,
    RING,
    assert_same,
    save,
    stopping_in_the_gather,
    uninterrupted,
    wait_for,
    work_files,
)
from tests.support import HPCSIM, started


def compilers(process):
    found = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [child] * ("hpcsim.compiler.build" in child.cmdline())
    return found


def ends(process):
    deadline = time.monotonic() + 60
    with contextlib.suppress(psutil.NoSuchProcess):
        while process.status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                process.kill()
                return False
            time.sleep(0.02)
    return True


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 2)])
def test_a_signal_stops_a_compile(number, ranks, tmp_path):
    source, out = save(LATTICE, tmp_path / "study.toml"), tmp_path / "out.h5"
    env = {"HPCSIM_CACHE": tmp_path / "cache"}
    with started(*HPCSIM, "run", source, "-o", out, ranks=ranks, env=env) as process:
        assert wait_for(lambda: len(compilers(process)) == 2, process)
        for compiler in (frozen := compilers(process)):
            compiler.suspend()  # so it cannot be waited out
        process.send_signal(number)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 75
    assert errors.count(f"stopped by {number.name}") == 1
    assert all(map(ends, frozen))
    hpcsim.run(source, out, resume=True).close()
    assert_same(out, uninterrupted(LATTICE))


def test_the_compiler_does_not_outlive_a_killed_job(tmp_path):
    endless = "import time; open('begun', 'w').close(); time.sleep(1000)"
    code = f"from hpcsim.compiler.load import load_kernel; load_kernel('time', {endless!r})"
    with started(sys.executable, "-c", code, cwd=tmp_path, env={"HPCSIM_CACHE": tmp_path}) as job:
        assert wait_for((tmp_path / "begun").exists, job)
        (compiler,) = compilers(job)
        job.kill()
    assert ends(compiler)


def test_the_gather_can_be_stopped_anywhere_and_no_run_is_repeated(tmp_path, monkeypatch):
    source, out = save(RING, tmp_path / "ring.toml"), tmp_path / "out.h5"
    expected = uninterrupted(RING)
    for looks in itertools.count(0, 23):
        with stopping_in_the_gather(looks):
            status = execute(["run", str(source), "-o", str(out), "--resume"])
        if status != 75:
            break
        assert not work_files(out, "drafts")
        monkeypatch.setattr(builder, "make_engine", None)
    assert status == 0 and looks > 100
    assert_same(out, expected)


def test_a_signal_reaches_the_gather(tmp_path, monkeypatch):
    close, out = Output.close, tmp_path / "out.h5"
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="75"):
        patch.setattr(stopping, "GRACE_SECONDS", 0)
        patch.setattr(Output, "close", lambda it: signal.raise_signal(signal.SIGTERM) or close(it))
        hpcsim.run(RING, out)
    assert not hpcsim.load(out).complete
    hpcsim.run(RING, out, resume=True, max_minutes=0).close()  # each attempt gets something done
    assert_same(out, uninterrupted(RING))
