"""Kills jobs at random moments, and resumes them on changing numbers of ranks."""

import contextlib
import random
import time
from collections import Counter

import psutil

import hpcsim
from tests.campaign.studies import (
    LATTICE,
    assert_same,
    contents,
    job,
    save,
    straight,
    wait_for,
    work_files,
)
from tests.support import cli, kill_tree

_OUTPUT = {"every": 1, "snapshot_every": 10, "checkpoint_minutes": 0.001}
ONE = LATTICE | {"space": {"shape": [131, 97]}, "run": {"until": 50, "seed": 5}, "output": _OUTPUT}
MANY = ONE | {
    "run": {"until": 30, "seed": 5, "replicates": 4, "stop_when_extinct": ["hawk", "dove"]},
    "sweep": {"space.shape": [[12, 12], [131, 97]]},
}


def _kill_one_rank(process, chance):
    with contextlib.suppress(psutil.NoSuchProcess, IndexError):
        family = psutil.Process(process.pid).children(recursive=True)
        chance.choice([member for member in family if not member.children()]).kill()


def _strike(source, out, chance, ranks, longest):
    """Start a job and kill it. Return what was hit, or None if it finished first."""
    size = chance.choice(ranks)
    groups = ["--ranks-per-run", 2] if chance.random() < 0.3 else []
    with job(source, "-o", out, "--resume", *groups, ranks=size) as process:
        began = time.time()
        lock = out.with_name(out.name + ".work") / "lock"

        def started():
            with contextlib.suppress(OSError):
                return lock.stat().st_mtime > began
            return False

        wait_for(started, process, 0.002)
        time.sleep(chance.uniform(0, longest))
        if chance.random() < 0.5:
            wait_for(lambda: work_files(out, "drafts"), process, 0.0002)
        one_rank = size > 1 and chance.random() < 0.5
        _kill_one_rank(process, chance) if one_rank else kill_tree(process.pid)
        _, errors = process.communicate(timeout=60)
    assert process.returncode not in (1, 2, 75), errors
    if process.returncode == 0:
        return None
    return "one rank" if one_rank else "job", bool(work_files(out, "drafts"))


def survive(document, kills, folder, seed, ranks=(1, 2, 3, 4)):
    """Kill so many jobs, and count the kills by (victim, whether a file was half written)."""
    chance, hits = random.Random(seed), Counter()
    source, out = save(document, folder / "study.toml"), folder / "out.h5"
    expected = straight(source, folder / "straight.h5")
    with hpcsim.load(folder / "straight.h5") as data:  # so that kills fall all through a run
        longest = 0.2 + 0.6 * data.seconds.sum().item()
    while hits.total() < kills:
        if hit := _strike(source, out, chance, ranks, longest):
            hits[hit] += 1
            if out.exists():
                contents(out)  # readable after any crash
        else:
            assert_same(out, expected)
            out.unlink()
    cli("run", source, "-o", out, "--resume", ranks=2)
    assert_same(out, expected)
    assert not out.with_name("out.h5.work").exists()
    return hits
