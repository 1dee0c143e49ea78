"""The speed at which the edge of a species' range moves."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.stats.estimate import Array, Estimate, Undetermined, with_error

FEWEST_SNAPSHOTS = 3


def _margin(side: int) -> float:
    """A gap narrower than this is taken for a hole in the range, or for contact with a wall."""
    return max(3.0, 0.05 * side)


def _average(field: Array, axes: tuple[int, ...]) -> Array:
    """The mean over `axes`, leaving out unusable sites (NaN)."""
    return np.nansum(field, axis=axes) / np.maximum(np.isfinite(field).sum(axis=axes), 1)


def _gap(profile: Array, periodic: bool) -> tuple[float, float]:
    """The ends of the widest stretch below half the usual level. It may wrap past the last site."""
    side = len(profile)
    if not profile.sum() > 0:
        return math.nan, math.nan
    level = profile @ profile / profile.sum() / 2
    held = np.flatnonzero(profile >= level)
    following = np.r_[held[1:], held[0] + side]
    widest = np.argmax(following - held)

    def edge(inside: int, step: int) -> float:
        if not periodic and not 0 <= inside % side + step < side:
            return float(inside)
        here, there = profile[inside % side], profile[(inside + step) % side]
        return inside + step * (here - level) / (here - there) if there < level else float(inside)

    return edge(held[widest], 1), edge(following[widest], -1)


def _line(first: Array, periodic: bool) -> tuple[int, tuple[Any, ...]]:
    """The axis along which the range is confined, and the sites that its profile averages.

    A band is averaged across. A colony is cut through its middle, where its edge is square on.
    """
    everything = range(first.ndim)
    gaps = [
        _gap(_average(first, tuple(a for a in everything if a != axis)), periodic)
        for axis in everything
    ]
    confined = [a for a, (lo, hi) in enumerate(gaps) if hi - lo >= _margin(first.shape[a])]
    if not confined:
        raise Undetermined(
            "the species has no edge in the first snapshot; start it in an [[initial.region]]"
        )
    axis = max(confined, key=lambda a: first.shape[a])
    cut = [slice(None)] * first.ndim
    for other in set(confined) - {axis}:
        middle = round((sum(gaps[other]) + first.shape[other]) / 2) % first.shape[other]
        cut[other] = slice(middle, middle + 1)
    return axis, tuple(cut)


def front_advance(fields: Iterable[Array], periodic: bool) -> Array:
    """How far, in sites, the range's edge has moved outward in each of a run's snapshots.

    It is NaN once the species is gone, its fronts have met, or one has reached a wall.
    """
    ends: list[tuple[float, float]] = []
    for field in fields:
        if not ends:
            axis, cut = _line(field, periodic)
            side, across = field.shape[axis], tuple(set(range(field.ndim)) - {axis})
        ends.append(_gap(_average(field[cut], across), periodic))
    if len(ends) < FEWEST_SNAPSHOTS:
        raise _too_few()
    start, stop = np.array(ends).T
    valid: NDArray[Any] = np.logical_and.accumulate(stop - start >= _margin(side))
    if periodic:
        outward = (start - stop)[None] / 2
    else:
        edges = np.array([start % side, stop % side])
        free = np.minimum(edges, side - 1 - edges) >= _margin(side)
        # An edge that rests on a wall is no front. One that starts near a wall may leave it.
        fronts = free[:, valid].sum(axis=1) >= max(free[:, valid].sum(axis=1).max() / 2, 1)
        if not fronts.any():
            raise _too_few()
        clear = free[fronts].all(axis=0)
        valid &= np.logical_and.accumulate(clear | ~np.logical_or.accumulate(clear))
        outward = (edges * [[1], [-1]])[fronts]
    advance = outward.mean(axis=0)
    return np.where(valid, advance - advance[0], np.nan)


def _too_few() -> Undetermined:
    return Undetermined(
        f"a speed needs {FEWEST_SNAPSHOTS} snapshots or more before the front ends or meets a "
        "boundary; take them more often, or use a longer lattice"
    )


def front_speed(times: Array, advance: Array, transient: float | None = None) -> Estimate:
    """One run's speed after the transient, which is by default the first half of its travel.

    A front's position is a random walk, so the error comes from its steps, not from a line fit.
    """
    times, advance = times[np.isfinite(advance)], advance[np.isfinite(advance)]
    if len(times) < FEWEST_SNAPSHOTS:
        raise _too_few()
    start = (times[0] + times[-1]) / 2 if transient is None else transient
    first = min(int(np.searchsorted(times, start)), len(times) - 2)
    if transient is not None and times[first] < transient:
        raise Undetermined("the front ended before the transient did")
    waits, steps = np.diff(times[first:]), np.diff(advance[first:])
    speed = float(steps.sum() / waits.sum())
    if len(steps) < 2:
        return Estimate(speed)
    scatter = np.sum((steps - speed * waits) ** 2 / waits) / (len(steps) - 1)
    return with_error(speed, math.sqrt(scatter / waits.sum()), len(steps) - 1)
