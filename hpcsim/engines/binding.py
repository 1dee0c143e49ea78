"""Lets one engine serve many points of a sweep, by putting each point's numbers in its tables."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.compiler.load import Packed
from hpcsim.expressions.swept import Sweep, Swept


def _swept_in(tables: Any, prefix: str = "") -> Iterator[tuple[str, Swept]]:
    for name, value in tables._asdict().items():
        if isinstance(value, Swept) and value.ndim:
            yield prefix + name, value
        elif isinstance(value, tuple):
            yield from _swept_in(value, f"{prefix}{name}.")


def _with(tables: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    return tables._replace(**{name: _with(getattr(tables, name), rest, value) if rest else value})


class Binding:
    """A kernel's argument, whose `Swept` arrays begin as the first point's.

    They share `buffer`, so that one copy from `rows` changes them all. A kernel takes a plain
    number to be constant, so points that differ in one are dropped.
    """

    def __init__(self, tables: Any) -> None:
        swept = dict(_swept_in(tables))
        self._sweep: Sweep | None = next((one.sweep for one in swept.values()), None)
        self._points, self._point = self._sweep.kept if self._sweep else np.zeros(1, int), 0
        words = (math.ceil(one.nbytes / 8) for one in swept.values())
        *starts, size = itertools.accumulate(words, initial=0)
        self.rows, self.buffer = np.zeros((len(self._points), size), "i8"), np.zeros(size, "i8")
        for start, (path, one) in zip(starts, swept.items(), strict=True):
            rows, own = (all_[..., start:].view(one.dtype) for all_ in (self.rows, self.buffer))
            rows[:, : one.size] = one.stack.reshape(-1, len(rows)).T
            tables = _with(tables, path, own[: one.size].reshape(one.shape))
        self.buffer[:] = self.rows[0]
        self.tables, self.packed = tables, Packed(tables)

    def row_of(self, points: Any) -> Any:
        return self._points.searchsorted(points) if self._sweep else points * 0

    def select(self, point: int) -> bool:
        """Take up the numbers of a point that the sweep has kept. Returns whether they changed."""
        if self._sweep is None or point == self._point:
            return False
        self._point, row = point, self.row_of(point)
        self.buffer[:] = self.rows[row]
        self._sweep.kept = self._points[row : row + 1]  # so a fault's message has its values
        return True
