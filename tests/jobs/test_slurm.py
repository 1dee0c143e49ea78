"""The job templates on whichever SLURM `sbatch` reaches, which must share this folder."""

import contextlib
import time

import pytest

import hpcsim
from tests.campaign.studies import ENDLESS, LATTICE, assert_same, contents, save, straight
from tests.support import ROOT, launch

pytestmark = pytest.mark.slurm

SWEEP = {"sweep": {"parameters.mu": [0.5, 1.0]}}
NAME = "it's a $(study) *"  # a shell must not read it


def study(folder, seconds, **more):
    """A run file in which each run takes about so long on one core."""
    document = LATTICE | {"space": {"shape": [256, 256]}, "output": {"snapshots": [10]}}
    with hpcsim.run(document, overrides={"run.until": 30}) as trial:
        until = max(20, round(30 * seconds / trial.seconds.item()))
    document |= {"run": {"until": until, "seed": 3}, **more}
    return save(document, folder / f"{NAME}.toml")


@contextlib.contextmanager
def submitted(template, source, *options, margin):
    """A job with a limit of two minutes. Yields a function that waits for a text in its log."""
    script = ROOT / "jobs" / "slurm" / f"{template}.sbatch"
    words = ["sbatch", "--parsable", "--time=2", *options, script, source.name]
    done = launch(*words, cwd=source.parent, env={"HPCSIM_MARGIN_SECONDS": margin})
    job = done.stdout.strip().split(";")[0]

    def wait_for(text):
        deadline = time.monotonic() + 1500
        while True:
            queued = launch("squeue", "--noheader", "--jobs", job, status=None).stdout.strip()
            log = "".join(path.read_text() for path in source.parent.glob("slurm-*.out"))
            if text in log:
                return log
            assert queued and time.monotonic() < deadline, log
            time.sleep(2)

    try:
        yield wait_for
    finally:
        launch("scancel", job, status=None)


@pytest.mark.parametrize(
    ("template", "seconds", "more", "option"),
    [
        ("lattice", 55, {}, "--ntasks=2"),
        ("sweep", 30, SWEEP, "--ntasks=2"),
        ("array", 30, SWEEP, "--array=1-2"),
    ],
    ids=["lattice", "sweep", "array"],
)
def test_a_template_requeues_itself_and_finishes(template, seconds, more, option, tmp_path):
    source = study(tmp_path, seconds, **more)
    with submitted(template, source, option, margin=100) as wait_for:
        expected = straight(source, tmp_path / "straight.h5")
        assert "stopped by --max-minutes" in wait_for(f"Wrote {NAME}.h5")
    assert_same(source.with_suffix(".h5"), expected)


def test_the_warning_before_the_time_limit_requeues_too(tmp_path):
    source = save(ENDLESS, tmp_path / "endless.toml")
    with submitted("lattice", source, "--ntasks=2", margin=0) as wait_for:
        wait_for("stopped by SIGUSR1")
        wait_for("requeue 1 of")
    assert contents(tmp_path / "endless.h5")["tables"].end_time > 0
