"""What parallel runs waste, counted on oversubscribed ranks and projected to a large machine.

Counts do not depend on how many cores there are, but times do. So many ranks give only counts,
and two ranks give their prices. Those are in processor time, without the waits, so that other work
on the machine does not move them.
"""

import math

import numpy as np
from scipy.stats import norm

from tests.benchmarks import ours
from tests.benchmarks.harness import Row, benchmark
from tests.benchmarks.work import HAWK_DOVE

LATENCY = 2e-6  # seconds for each message, assumed
BANDWIDTH = 1e9  # bytes per second for each rank, assumed
_NOT_SUMS = "busiest", "between"


def count(shape, ranks, span):
    """The counters of hawk-dove 5x5, for each unit of simulated time."""
    found = ours.counted(
        HAWK_DOVE, {"space.shape": shape, "run.method": "split"}, span / 2, span, ranks
    )
    return {key: value / (1 if key in _NOT_SUMS else span) for key, value in found.items()}


def _typical(shape, ranks, span, quick):
    """The run with the median processor time."""
    runs = sorted(
        (count(shape, ranks, span) for _ in range(1 if quick else 3)),
        key=lambda run: run["working_seconds"],
    )
    return runs[len(runs) // 2]


def _counted(side, ranks, found, span, at_most):
    windows = found["windows"]
    detail = (
        f"{windows * span:.0f} windows; per window {found['retries'] / windows:.3f} retries, and "
        f"per rank {found['redundant'] / windows / ranks:,.0f} redundant candidates, "
        f"{found['messages'] / windows / ranks:.1f} messages, "
        f"{found['bytes'] / windows / ranks / 1e3:.0f} kB"
    )
    share = 100 * found["redundant"] / found["candidates"]
    work = f"counted: {side}x{side} on {ranks} ranks, redundant candidate events"
    return Row(work, share, "%", at_most=at_most, detail=detail, data=found)


def _expected_maximum(ranks):
    """Of that many standard normal values, by Blom's formula."""
    return norm.ppf((ranks - 0.375) / (ranks + 0.25))


def _growth(weak, key, ranks):
    """How a count per site grows from the fewest ranks, if it goes on growing as log(ranks).

    The window must suit the worst of all the borders, and that worst case grows about so.
    """
    counted = sorted(weak)
    values = [weak[n][key] / (1 if key == "windows" else n) for n in counted]
    slope = max(np.polyfit(np.log(counted), values, 1)[0], 0)
    return 1 + slope * math.log(ranks / counted[0]) / values[0]


def project(ranks, pair, few, weak):
    """Real events per second on `ranks` ranks that each hold one block of a given size.

    `pair` and `few` are runs with that block on 2 ranks and on the fewest ranks in `weak`.
    """
    fewest = min(weak)
    windows = few["windows"] * _growth(weak, "windows", ranks)
    candidates = few["candidates"] / fewest * _growth(weak, "candidates", ranks)
    # Cores are taken to be equally fast, so ranks wait only for the one with the most events.
    spread = (few["busiest"] - 1) / _expected_maximum(fewest)
    compute = candidates * pair["busy_seconds"] / pair["candidates"]
    compute *= 1 + spread * _expected_maximum(ranks)
    # Packing halos and the interpreter. The pair cuts one axis and a larger team both.
    between = 2 * pair["between"]
    messages, sent = (few[key] / few["windows"] / fewest for key in ("messages", "bytes"))
    network = (messages + 4 * math.log2(ranks)) * LATENCY + sent / BANDWIDTH  # two reductions
    return ranks * few["events"] / fewest / (compute + windows * (between + network))


@benchmark
def scaling(quick):
    blocks, teams, span = ([128, 64], [9, 16], 4) if quick else ([512, 256, 128], [9, 16, 64], 16)
    # Four ranks take strips, not square blocks, so they are counted but not projected from.
    middle, fewest = blocks[1], teams[0]
    runs = {}
    for block, ranks in [(middle, n) for n in (4, *teams)] + [(block, fewest) for block in blocks]:
        if (block, ranks) not in runs:
            side = block * math.isqrt(ranks)
            runs[block, ranks] = count([side, side], ranks, span)
            target = 12 if (block, ranks) == (256, 64) else None
            yield _counted(side, ranks, runs[block, ranks], span, target)
    weak = {ranks: runs[middle, ranks] for ranks in teams}
    pairs = {block: _typical([2 * block, block], 2, span, quick) for block in blocks}
    alone = _typical([2 * blocks[0]] * 2, 1, span / 4, quick)
    one_rank = alone["events"] / alone["working_seconds"]

    def projected(kind, block, ranks):
        rate = project(ranks, pairs[block], runs[block, fewest], weak)
        side = block * math.isqrt(ranks)
        detail = (
            f"{rate / 1e9:.3g} G events/s, against {one_rank / 1e6:.3g} M on one rank; assumes "
            f"equal cores, {LATENCY * 1e6:g} µs latency and {BANDWIDTH / 1e9:g} GB/s per rank"
        )
        work = f"projection, {kind} scaling: {side}x{side} on {ranks} ranks, efficiency"
        return Row(work, 100 * rate / (ranks * one_rank), "%", detail=detail)

    for ranks in (64, 256, 1024, 4096):
        yield projected("weak", middle, ranks)
    for block in blocks:
        yield projected("strong", block, 4096 * blocks[-1] ** 2 // block**2)
