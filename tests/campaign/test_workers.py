"""Workers give one process's bits, stop and resume as it does, and leave nothing behind."""

import os
import pickle
import signal
import sys
import warnings
from functools import partial

import numpy as np
import psutil
import pytest
import xarray as xr

import hpcsim
from hpcsim.campaign import pool
from hpcsim.campaign.stopping import Stopper
from hpcsim.cli.main import execute
from hpcsim.engines import memory
from hpcsim.parallel import cores
from hpcsim.parallel.team import ALONE
from hpcsim.store.traces import Status
from tests.analyses.models import ring
from tests.campaign import worker_jobs
from tests.campaign.studies import (
    ENDLESS,
    LATTICE,
    RING,
    assert_same,
    assert_shared,
    bare,
    contents,
    flip_a_bit,
    interrupted,
    job,
    save,
    stopping_after,
    straight,
    uninterrupted,
    wait_for,
    work_files,
)
from tests.campaign.test_stopping import ends
from tests.rare.systems import contact
from tests.support import cli, launch

slow = pytest.mark.slow

#: Runs that last long enough to be stopped, and many more of them than workers.
ENSEMBLE = {
    "use": "contact",
    "run": {"until": 60, "seed": 5, "replicates": 24},
    "output": {"every": 1, "snapshots": [0, 30]},
}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.h5"


@pytest.fixture(autouse=True)
def nothing_is_left():
    me = psutil.Process()
    before = set(me.children())
    yield
    assert set(me.children()) <= before


def workers_of(process):
    return [one for one in psutil.Process(process.pid).children() if "-P" in one.cmdline()]


def test_a_sweep_with_snapshots_has_the_same_bits(out):
    assert hpcsim.run(RING, out, workers=3).ranks == 3
    assert_same(out, uninterrupted(RING))


def test_a_script_needs_no_guard_no_file_and_no_mpi(tmp_path):
    (tmp_path / "script.py").write_text(
        "import pickle, sys, numpy, hpcsim\n"
        "print('begun')\n"
        f"model = {RING!r}\n"
        "model['sweep'] = {'parameters.kappa': numpy.array([0.02, 0.05, 0.1])}\n"
        "model['parameters'] = {'unread': 1}\n"
        "data = hpcsim.run(model, workers=numpy.int64(2))\n"
        "assert 'mpi4py' not in sys.modules\n"
        "pickle.dump(data, open('data', 'wb'))\n"
    )
    (tmp_path / "mpi4py.py").write_text("raise SystemExit('MPI was imported')")
    done = launch(sys.executable, "script.py", cwd=tmp_path)
    assert done.stdout == "begun\n" and done.stderr.count("no rule uses") == 1
    data = pickle.loads((tmp_path / "data").read_bytes())
    assert data.ranks == 2
    xr.testing.assert_identical(bare(data), uninterrupted(RING)["tables"])


@slow
def test_a_lattice_is_shared_and_resumes_on_any_number(out):
    assert not interrupted(LATTICE, out, 2, workers=2).complete
    hpcsim.run(LATTICE, out, resume=True, workers=3).close()
    assert_shared(out)
    assert_same(out, uninterrupted(LATTICE))


@slow
def test_groups_share_lattices(out):
    document = LATTICE | {"run": LATTICE["run"] | {"replicates": 3}}
    hpcsim.run(document, out, workers=4, ranks_per_run=2).close()
    assert_shared(out)
    assert_same(out, uninterrupted(document))


@slow
def test_a_noise_and_a_map_have_the_same_bits(out, tmp_path):
    np.save(land := tmp_path / "land.npy", np.random.default_rng(1).random((24, 24)) < 0.9)
    document = ENSEMBLE | {
        "space": {"shape": [24, 24], "habitat": land},
        "parameters": {"lambda": {"noise": "switch", "values": [1.5, 3], "rates": [0.1, 0.1]}},
    }
    expected = straight(document, tmp_path / "straight.h5")
    hpcsim.run(document, {"run.replicates": 9}, out, workers=2).close()
    land.unlink()  # so that the workers must take the copy in the results
    hpcsim.run(out, {"run.replicates": 24}, out, resume=True, workers=2).close()
    assert_same(out, expected)


@slow
def test_lifetimes_are_the_same_across_a_stop(out):
    find = partial(hpcsim.lifetime, contact(6, 2), error=0.5)
    with stopping_after(5):
        assert find(output=out, workers=3)[-1]["unfinished"]
    np.testing.assert_equal(find(output=out, resume=True, workers=2), find())


@slow
def test_a_threshold_is_the_same_and_its_workers_are_started_once():
    seen, search = set(), partial(hpcsim.threshold, ring(), "die", 0.001, 0.2, runs=60, batch=15)
    found = search(workers=2, report=lambda *_: seen.update(psutil.Process().children()))
    assert found == search() and len(seen) == 1


@slow
def test_the_other_commands_take_the_flag(tmp_path, capsys):
    source = save(contact(6, 2), tmp_path / "study.toml")
    vary = ["--vary", "lambda", 0.5, 20, "--runs", 40]
    for words in ["lifetime", source, "--error", 0.5], ["threshold", source, *vary]:
        assert execute([*map(str, words), "--json"]) == 0
        assert cli(*words, "--json", "-j", 2).stdout == capsys.readouterr().out


@slow
def test_the_time_budget_stops_all(out, tmp_path):
    # Each attempt works for a tenth of a second, in which two workers could finish ENSEMBLE.
    longer = ENSEMBLE | {"run": ENSEMBLE["run"] | {"until": 1200}}
    source = save(longer, tmp_path / "study.toml")
    told = cli("run", source, "-o", out, "-j", 2, "--max-minutes", 0, status=75).stderr
    assert told.count("stopped by --max-minutes") == 1
    assert cli("run", source, "-o", out, "--resume", "-j", "auto").stdout.count("Wrote") == 1
    assert_same(out, uninterrupted(longer))


@pytest.mark.parametrize(
    ("number", "to_all"), [(signal.SIGTERM, False), pytest.param(signal.SIGINT, True, marks=slow)]
)
def test_a_signal_checkpoints_every_worker(number, to_all, out, tmp_path):
    settings = ["--set", "run.replicates=3", "--set", "output.checkpoint_minutes=0.002"]
    with job(save(ENDLESS, tmp_path / "study.toml"), "-o", out, *settings, "-j", 2) as process:
        assert wait_for(lambda: len(work_files(out, "journals")) == 2, process)
        (worker,) = workers_of(process)
        for one in [worker] * to_all + [process]:
            one.send_signal(number)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 75 and not worker.is_running()
    assert errors.count(f"stopped by {number.name}") == 1 and "Traceback" not in errors
    assert contents(out)["tables"].status.values.ravel().tolist() == [1, 1, 0]


@slow
@pytest.mark.parametrize("victim", ["worker", "parent"])
def test_a_kill_loses_no_finished_run(victim, out, tmp_path):
    def finished():
        with hpcsim.load(out) as data:
            return int((data.status == Status.REACHED_UNTIL).sum())

    with job(save(ENSEMBLE, tmp_path / "study.toml"), "-o", out, "-j", 3) as process:
        assert wait_for(lambda: len(work_files(out, "journals")) == 3, process)
        workers = workers_of(process)
        (workers[0] if victim == "worker" else process).kill()
        _, errors = process.communicate(timeout=60)
    assert all(map(ends, workers)) and "Traceback" not in errors
    if victim == "worker":
        assert process.returncode == 1
        assert errors.count("was killed") == 1 and "--resume" in errors
    assert 2 <= finished() < 24
    hpcsim.run(ENSEMBLE, out, resume=True).close()
    assert_same(out, uninterrupted(ENSEMBLE))


@pytest.mark.parametrize(
    ("victim", "replicates"),
    [("worker", 2), *(pytest.param(*case, marks=slow) for case in [("parent", 2), ("worker", 1)])],
)
def test_a_kill_ends_runs_that_would_go_on(victim, replicates, out, tmp_path):
    source, setting = save(ENDLESS, tmp_path / "study.toml"), f"run.replicates={replicates}"
    settings = ["--set", setting, "--set", "output.checkpoint_minutes=0.002"]
    with job(source, "-o", out, *settings, "-j", 2) as process:
        assert wait_for(lambda: len(work_files(out, "journals")) == replicates, process)
        (worker,) = workers_of(process)
        (worker if victim == "worker" else process).kill()
        process.communicate(timeout=60)
    assert ends(worker) and process.returncode == (1 if victim == "worker" else -signal.SIGKILL)


@slow
def test_a_fault_of_the_model_reaches_the_caller():
    errors = []
    for workers in 1, 2:
        with pytest.raises(hpcsim.InputError, match="point 0") as caught:
            hpcsim.run(RING, {"run.max_count": 11}, workers=workers)
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


@slow
def test_a_damaged_checkpoint_is_reported_once(out):
    interrupted(LATTICE, out, 2)
    flip_a_bit(*work_files(out, "checkpoints"))
    with pytest.warns(UserWarning, match="is damaged") as caught:
        hpcsim.run(LATTICE, out, resume=True, workers=2).close()
    assert sum("is damaged" in str(one.message) for one in caught) == 1


def test_a_worker_s_warning_and_its_bug_reach_the_caller():
    said = []
    with pool.Pool(2, ALONE) as two, pytest.raises(ZeroDivisionError) as caught:
        two.do(worker_jobs.warn_and_fail, Stopper(), said.append, useful=int, saves=False)
    assert said == ["from rank 1"] and "warn_and_fail" in caught.value.__notes__[0]


@slow
def test_a_signal_waits_for_a_worker_that_is_starting():
    with pool.Pool(2, ALONE) as two, Stopper() as stopper:
        signal.raise_signal(signal.SIGINT)
        reasons = two.do(worker_jobs.reasons, stopper, print, useful=int, saves=False)
    assert reasons == ["SIGINT"] * 2


def test_memory_is_counted_for_all_workers(monkeypatch):
    large = {"space.shape": [4096, 4096], "run.replicates": 2, "run.method": "serial"}
    needed = hpcsim.check("contact", large)["memory_bytes"]
    monkeypatch.setattr(memory, "_node_memory", lambda: int(1.5 * needed))
    with pytest.raises(hpcsim.InputError, match="of memory per worker on 2"):
        hpcsim.run("contact", large, workers=2)


@pytest.mark.parametrize("value", [0, -1, 2.0, True, "2", "all", "", 10**6, [2]], ids=repr)
def test_a_bad_number_is_refused(value):
    for function, *more in [hpcsim.run], [hpcsim.lifetime], [hpcsim.threshold, "mu", 0, 1]:
        with pytest.raises(hpcsim.InputError, match='a whole number .* or workers="auto"'):
            function("contact", *more, workers=value)


@pytest.mark.parametrize("value", ["0", "1.5", "many", ""])
def test_a_bad_flag_is_refused(value, out, capsys):
    assert execute(["run", "contact", "-o", str(out), "-j", value]) == 2
    assert "or --workers auto" in capsys.readouterr().err and not out.exists()


@slow
def test_workers_are_refused_under_mpi(out):
    told = cli("run", "contact", "-o", out, "-j", 2, ranks=2, status=2).stderr
    assert told.count("2 ranks of MPI already share the work") == 1 and not out.exists()


@pytest.mark.parametrize(
    ("settings", "workers", "allowed", "times"),
    [
        ({}, None, 8, 1),
        ({}, None, 1, 0),
        ({}, 1, 8, 0),
        ({"sweep": {"parameters.kappa": [0.1]}, "run.replicates": 1}, None, 8, 0),
    ],
    ids=["sweep", "one core", "asked for", "one serial run"],
)
def test_a_long_campaign_on_one_core_says_so(settings, workers, allowed, times, monkeypatch):
    monkeypatch.setattr(pool, "LONG_SECONDS", 0)
    monkeypatch.setattr(pool, "allowed_cores", lambda: allowed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        hpcsim.run(RING, settings, workers=workers)
    assert sum('could use 8. With workers="auto"' in str(one.message) for one in caught) == times


def test_auto_starts_no_worker_that_would_stand_idle(monkeypatch):
    monkeypatch.setattr(pool, "allowed_cores", lambda: 8)
    one = {"sweep": {"parameters.kappa": [0.1]}, "run.replicates": 1}
    assert hpcsim.run(RING, one, workers="auto").ranks == 1


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"job/cpu.max": "max 100000"}, 6),
        ({"job/step/cpu.max": "400000 100000", "job/cpu.max": "250000 100000"}, 3),
        ({"cpu/job/cpu.cfs_quota_us": "50000", "cpu/job/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 6),
    ],
)
def test_the_cores_are_those_of_the_affinity_and_the_quota(files, expected, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    assert cores.allowed_cores() == expected
