"""The job templates on whichever SLURM `sbatch` reaches, which must share this folder."""

import re
import subprocess
import time

import pytest

import hpcsim
from tests.campaign.studies import LATTICE, assert_same, save, straight
from tests.support import ROOT, launch

pytestmark = pytest.mark.slurm

SWEEP = {"sweep": {"parameters.mu": [0.5, 1.0]}}
NAME = "it's a $(study) *"  # a shell must not read it


def study(folder, seconds, **more):
    """A run file in which each run takes about so long on one core."""
    document = LATTICE | {"space": {"shape": [256, 256]}, "output": {"snapshots": [10]}}
    with hpcsim.run(document, overrides={"run.until": 100}) as trial:
        until = max(20, round(100 * seconds / trial.seconds.item()))
    document |= {"run": {"until": until, "seed": 3}, **more}
    return save(document, folder / f"{NAME}.toml")


def submit(template, source, *options):
    """Run a template to its end, with a limit of two minutes of which it may use ten seconds."""
    script = ROOT / "jobs" / "slurm" / f"{template}.sbatch"
    words = ["sbatch", "--parsable", "--time=2", *options, script, source.name]
    done = launch(*words, cwd=source.parent, env={"HPCSIM_MARGIN_SECONDS": 110})
    job = done.stdout.strip().split(";")[0]
    try:
        deadline = time.monotonic() + 1500
        while launch("squeue", "--noheader", "--jobs", job, status=None).stdout.strip():
            assert time.monotonic() < deadline
            time.sleep(2)
    finally:
        subprocess.run(["scancel", job], capture_output=True, check=False)
    return "".join(path.read_text() for path in source.parent.glob("slurm-*.out"))


@pytest.mark.parametrize(
    ("template", "seconds", "more", "options"),
    [
        ("lattice", 30, {}, ["--ntasks=2"]),
        ("sweep", 16, SWEEP, ["--ntasks=2"]),
        ("array", 16, SWEEP, ["--array=1-2"]),
    ],
)
def test_a_template_requeues_itself_and_finishes(template, seconds, more, options, tmp_path):
    source = study(tmp_path, seconds, **more)
    log = submit(template, source, *options)
    assert "stopped by --max-minutes" in log, log
    assert len(re.findall(f"Wrote {re.escape(NAME)}.h5", log)) == 1, log
    assert_same(source.with_suffix(".h5"), straight(source, tmp_path / "straight.h5"))
