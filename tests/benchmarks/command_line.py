"""What only whole runs of `hpcsim run` show: start-up and peak memory."""

import contextlib
import statistics
import tempfile
from pathlib import Path

import tomli_w

import hpcsim
from tests.benchmarks import ours
from tests.benchmarks.harness import Row, Sample, benchmark
from tests.benchmarks.work import HAWK_DOVE
from tests.support import ROOT

SHARED = HAWK_DOVE | {"run": {"method": "split"}}


@contextlib.contextmanager
def _folder():
    # Not in /tmp, which may be held in memory.
    (ROOT / ".out").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT / ".out", prefix="bench-") as name:
        yield Path(name)


def _run(folder, model, side, until, *flags, snapshot=False, **options):
    """Run to folder/out.h5, and return the cost."""
    document = {
        **model,
        "space": {**model.get("space", {}), "shape": [side, side]},
        "run": {**model.get("run", {}), "until": until, "seed": 1},
        "output": {"every": min(until, 1), "snapshots": [until] if snapshot else []},
    }
    (folder / "run.toml").write_text(tomli_w.dumps(document))
    flags = flags or ("--force",)
    return ours.command("run", folder / "run.toml", "-o", folder / "out.h5", *flags, **options)


def _stepping(folder):
    with hpcsim.load(folder / "out.h5") as results:
        events = float(results.events.sum())
        return Sample(float(results.seconds.sum()), events, events)


@benchmark
def start(quick):
    for name in (
        ["hawk-dove"] if quick else ["hawk-dove", "neuhauser-pacala", "exclusion", "tolerance"]
    ):
        with _folder() as folder:
            env = {"HPCSIM_CACHE": folder / "cache"}
            first, *later = (
                _run(folder, {"use": name}, 16, 1, env=env).seconds
                for _ in range(2 if quick else 6)
            )
        yield Row(f"{name}, a whole tiny run with its first compile", first, "s", at_most=8)
        yield Row(f"{name}, the same once cached", statistics.median(later), "s", at_most=1.5)


@benchmark
def memory(quick):
    small, large = (64, 512) if quick else (256, 4096)
    with _folder() as folder:
        # The first run only makes sure that the compiler's memory is in neither figure.
        _, base, peak = (
            _run(folder, SHARED, side, 0.5, snapshot=True).peak for side in (small, small, large)
        )
    yield Row(
        f"hawk-dove {large}x{large}, growth in peak memory",
        (peak - base) / (large**2 - small**2),
        "bytes/site",
        at_most=32,
        detail=f"{peak / 1e6:.0f} MB, against {base / 1e6:.0f} MB at {small}x{small}",
    )


@benchmark(default=False)
def huge(quick):
    """At full size this needs about 10 GB of memory and 20 GB of disk."""
    side = 256 if quick else 16384
    with _folder() as folder:
        _run(folder, SHARED, 64, 1)  # compile first
        for stage, until, flag in [("start", 0.25, "--force"), ("resume", 0.5, "--resume")]:
            cost = _run(folder, SHARED, side, until, flag, ranks=2, timeout=7200)
            so_far = _stepping(folder)
            disk = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
            work = (
                f"hawk-dove {side}x{side} on two ranks, {stage}, run to t = {until:g}, checkpoint"
            )
            detail = (
                f"so far {so_far.work:.3g} events in {so_far.seconds:.1f} s of stepping, "
                f"and {disk / 1e9:.2f} GB on disk"
            )
            yield Row(work, cost.seconds, "s", detail=detail)
            yield Row("the same, peak memory of the larger rank", cost.peak / 1e9, "GB")
