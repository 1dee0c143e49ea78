"""Kills jobs at random moments, and resumes them on changing numbers of ranks."""

import contextlib
import gc
import multiprocessing.connection
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter

from hpcsim.campaign import runner
from hpcsim.cli.main import execute, main
from hpcsim.parallel.world import world
from hpcsim.store import packs
from tests.campaign.studies import contents, save, stored_bits, wait_for, work_files
from tests.support import environment, mpiexec, started


def _study(model, shape, until, snapshots=4, **run):
    output = {"every": until / 20, "checkpoint_minutes": 0.0002}
    output["snapshots"] = [until * number / 4 for number in range(snapshots)]
    run = {"until": until, "seed": 5, **run}
    return {"use": model, "space": {"shape": shape}, "run": run, "output": output}


#: Each takes some tenths of a second, with several checkpoints in a run.
STUDIES = {
    "split": _study("hawk-dove", [67, 53], 4, method="split"),
    "serial": _study("hawk-dove", [67, 53], 12, 0, replicates=2, method="serial"),
    "both methods": _study("hawk-dove", [9, 9], 2, 2, replicates=2)
    | {"sweep": {"run.method": ["serial", "split"], "space.shape": [[12, 12], [67, 53]]}},
    "automaton": _study("tolerance", [163, 131], 200),
    "pde": _study("hawk-dove", [43, 37], 20, approach="pde"),
}

_FORK = multiprocessing.get_context("fork")


def _be_a_rank(words, variables, errors):
    gc.disable()  # it would touch, and so copy, all of the parent's memory
    os.environ.update(variables)
    os.dup2(errors.fileno(), 2)
    sys.argv, sys.stderr = ["hpcsim", *map(str, words)], errors
    world.cache_clear()
    # Small jobs then take the paths of large ones: final states, and snapshots written by all.
    runner.KEEP_SECONDS, packs.LARGE_FRAME = 0, 20_000
    main()


class _Job(contextlib.ExitStack):
    """`hpcsim run` on ranks that are forks of this process, since start-up would cost the most.

    They meet at the port of an MPICH launcher, which itself starts only placeholders.
    """

    def __init__(self, source, out, size, *options):
        super().__init__()
        places = [{}]
        if size > 1:
            tell = ["sh", "-c", "echo $PMI_ID $PMI_PORT; exec sleep 1000"]
            launcher = self.enter_context(started(*mpiexec(size), "-pmi-port", *tell))
            lines = (launcher.stdout.readline().split() for _ in range(size))
            places = [environment(PMI_ID=rank, PMI_PORT=port) for rank, port in lines]
        self._errors = self.enter_context(tempfile.TemporaryFile("a+", buffering=1))  # noqa: SIM115
        words = ["run", source, "-o", out, "--resume", "--quiet", *options]
        self.ranks = [
            _FORK.Process(target=_be_a_rank, args=(words, p, self._errors)) for p in places
        ]
        for rank in self.ranks:
            rank.start()
        self.callback(self.kill)

    def poll(self):
        """The exit statuses, if any rank has ended."""
        statuses = {rank.exitcode for rank in self.ranks}
        return None if statuses == {None} else statuses - {None}

    def wait(self, seconds):
        multiprocessing.connection.wait([rank.sentinel for rank in self.ranks], seconds)

    def kill(self):
        for rank in self.ranks:
            rank.kill()
        for rank in self.ranks:
            rank.join()

    def errors(self):
        self._errors.seek(0)
        return self._errors.read()


def _finish(source, out, *options):
    """Return how long it took."""
    began = time.monotonic()
    with _Job(source, out, 1, *options) as job:
        job.ranks[0].join(180)
        assert job.poll() == {0}, job.errors()
    return time.monotonic() - began


def _strike(source, out, chance, size, longest):
    """Start a job and kill it. Return what was hit, or None if it finished first."""

    def holder():
        with contextlib.suppress(OSError):
            return (out.with_name(out.name + ".work") / "lock").read_text().partition("\n")[0]
        return ""

    before, groups = holder(), ["--ranks-per-run", 2] * (chance.random() < 0.3)
    with _Job(source, out, size, *groups) as job:
        wait_for(lambda: holder() not in ("", before), job, 0.002)  # till then it writes nothing
        job.wait(chance.uniform(0, longest))
        if chance.random() < 0.2:
            wait_for(lambda: work_files(out, "drafts"), job, 0.002)
        assert job.poll() in (None, {0}), job.errors()
        victim = "one process" if size == 1 else chance.choice(["one rank", "all ranks"])
        if victim == "one rank":  # the others go on until their launcher notices
            chance.choice(job.ranks).kill()
            time.sleep(chance.uniform(0, 0.1))
        job.kill()
        assert "damaged" not in job.errors(), job.errors()
        return None if 0 in job.poll() else (victim, bool(work_files(out, "drafts")))


def _assert_right_so_far(out, expected):
    for key, part in contents(out).items():
        if key == "tables":
            known, whole = part.density.notnull(), expected[key].density.sel(time=part.time)
            assert (part.density == whole).equals(known)
        else:
            assert part.identical(expected[key].sel(time=part.time))


def survive(name, ranks, folder):
    """Kill a job of each of these sizes. Count the kills by (victim, whether in mid-write)."""
    chance, hits = random.Random(name), Counter()
    source, out = save(STUDIES[name], folder / "study.toml"), folder / "out.h5"
    # By the command line, so that no fork has to import it.
    options = ["--quiet", "--set", "output.checkpoint_minutes=1000"]
    assert execute(["run", str(source), "-o", str(folder / "straight.h5"), *options]) == 0
    expected, bits = contents(folder / "straight.h5"), stored_bits(folder / "straight.h5")
    # Some campaigns start from a shorter one, so that kills fall into its extension too.
    _finish(source, folder / "half.h5", "--set", f"run.until={STUDIES[name]['run']['until'] // 2}")

    whole = _finish(source, out)

    def check_and_begin_again():
        assert stored_bits(out) == bits
        assert not out.with_name("out.h5.work").exists()
        out.unlink()
        if chance.random() < 0.3:
            shutil.copy(folder / "half.h5", out)

    check_and_begin_again()
    for size in ranks:
        while not (hit := _strike(source, out, chance, size, 0.5 * whole)):
            check_and_begin_again()
        hits[hit] += 1
        if out.exists() and chance.random() < 0.1:
            _assert_right_so_far(out, expected)
    _finish(source, out)
    check_and_begin_again()
    return hits
