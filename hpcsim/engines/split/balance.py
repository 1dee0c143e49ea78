"""Moves the borders between ranks to where the work is. No result depends on them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.memory import room_on_a_rank
from hpcsim.engines.split.blocks import bytes_per_site
from hpcsim.engines.split.windows import Windows
from hpcsim.engines.split.work_map import work_by_bin
from hpcsim.parallel.grid import Edges, Grid, factorings
from hpcsim.parallel.team import Team
from hpcsim.spec.run import Run
from hpcsim.types import Floats

#: By dimension: the most bins of a map of the work along an axis.
_BINS = {1: 2**14, 2: 256, 3: 48}
# Rough nanoseconds for a move, and for each site of a block.
_MOVE, _PER_SITE = 4e6, 4.0
_LEAST_GAIN = 1.03
_WORTH_A_LOOK = 2**18  # sites


def bin_sides(shape: Sequence[int]) -> list[int]:
    return [max(-(-side // _BINS[len(shape)]), 2) for side in shape]


def _cut(work: Floats, side: int, length: int, parts: int, least: int) -> list[int]:
    """Equal shares of the work along one axis, as far as no part is shorter than `least`."""
    ends = np.minimum(np.arange(len(work) + 1) * side, length)
    sums = np.append(0.0, work.cumsum())
    edges = np.interp(np.linspace(0, sums[-1], parts + 1), sums, ends).round().astype(int).tolist()
    edges[0] = 0
    for part in range(1, parts):
        edges[part] = max(edges[part], edges[part - 1] + least)
    edges[-1] = length
    for part in range(parts - 1, 0, -1):
        edges[part] = min(edges[part], edges[part + 1] - least)
    return list(edges)


def _busiest(work: Floats, grid: Grid, edges: Edges, halo: int) -> float:
    """The most work in any block, with its halo."""
    for along, side, length in zip(edges, bin_sides(grid.shape), grid.shape, strict=True):
        bins = np.minimum(np.arange(len(work) + 1) * side, length)
        ends = np.array([along[:-1], along[1:]]) + np.array([[-halo], [halo]]) * (len(along) > 2)
        turns = [-length, 0, length] if grid.periodic else [0]
        below = sum(np.clip((ends[..., None] + n - bins[:-1]) / np.diff(bins), 0, 1) for n in turns)
        work = np.tensordot(work, np.diff(below, axis=0)[0], (0, 1))
    return float(work.max())


def best_edges(
    counts: NDArray[Any], grid: Grid, halo: int, least: int, most_sites: int
) -> Edges | None:
    """Cuts for as many ranks as `grid` uses, or None if it is about as good.

    Idle sites count for a little, and for more if a block would otherwise pass `most_sites`.
    """
    axes, sides = range(counts.ndim), bin_sides(grid.shape)
    work = counts + 1e-3 * counts.mean()
    if not work.any():
        return None
    profiles = [work.sum(axis=tuple(a for a in axes if a != axis)) for axis in axes]
    options = []
    for parts in factorings(math.prod(grid.parts), [max(n // least, 1) for n in grid.shape]):
        for idle in 0, *2.0 ** np.arange(-7, 7):
            edges = [
                _cut(profile + idle * profile.mean(), *given, least)
                for profile, *given in zip(profiles, sides, grid.shape, parts, strict=True)
            ]
            if math.prod(int(np.diff(along).max()) for along in edges) <= most_sites:
                options.append((_busiest(work, grid, edges, halo), edges))
                break
    best = min(options, default=None)
    return (
        best[1] if best and best[0] * _LEAST_GAIN < _busiest(work, grid, grid.edges, halo) else None
    )


class Balancer:
    """Adds up how long the other ranks wait for the busiest, until that would pay for a move."""

    def __init__(self, run: Run, team: Team, restless: bool) -> None:
        self._run, self._team, self._restless = run, team, restless
        self._cost = _MOVE + _PER_SITE * run.space.sites / team.size
        self._wasted, self._patience = 0.0, 1
        self._random = np.random.default_rng(0)
        self.starts_with_a_look = team.size > 1 and run.space.sites >= _WORTH_A_LOOK

    def is_due(self, windows: Windows, candidates: int) -> bool:
        """After a window in which all ranks together had so many. Collective."""
        if self._team.size == 1:
            return False
        self._team.reduce(most := np.array([windows.own_work]), "max")
        mean = candidates / math.prod(windows.tiling.grid.parts)
        self._wasted += (int(most[0]) - mean) * windows.plan.cost
        return self._restless or self._wasted > self._patience * self._cost

    def better_edges(self, windows: Windows, soon: float) -> Edges | None:
        """Clocks count as work if they are due by `soon`. Collective."""
        tiling, team = windows.tiling, self._team
        counts = work_by_bin(windows.blocks, bin_sides(tiling.grid.shape), soon)
        if self._restless:
            counts = self._random.pareto(0.3, counts.shape)
        # During a move a rank holds its old blocks and its new ones.
        room = room_on_a_rank(team) // 4 // bytes_per_site(self._run, windows.plan)
        most = max(room, self._run.space.sites * 9 // 8 // math.prod(tiling.grid.parts))
        found = (
            None
            if team.rank
            else best_edges(counts, tiling.grid, tiling.depth, tiling.min_side, most)
        )
        edges = team.broadcast(found)
        self._wasted, self._patience = 0.0, 1 if edges else min(2 * self._patience, 32)
        return edges
