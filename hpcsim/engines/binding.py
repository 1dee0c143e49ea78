"""Lets one engine serve many points of a sweep, by putting each point's numbers in its tables."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcsim.compiler.load import Packed
from hpcsim.expressions.swept import Sweep, Swept


def _swept_in(tables: Any, prefix: str = "") -> Iterator[tuple[str, Swept]]:
    for name, value in tables._asdict().items():
        if isinstance(value, Swept):
            yield prefix + name, value
        elif isinstance(value, tuple):
            yield from _swept_in(value, f"{prefix}{name}.")


def _with(tables: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    return tables._replace(**{name: _with(getattr(tables, name), rest, value) if rest else value})


class Binding:
    """A kernel's argument. Those of its members that are `Swept` begin as the first point's."""

    def __init__(self, tables: Any) -> None:
        swept = dict(_swept_in(tables))
        self._sweep: Sweep | None = next((one.sweep for one in swept.values()), None)
        self._points = self._sweep.kept if self._sweep else np.zeros(1, int)
        self._point, self._row = 0, {point: row for row, point in enumerate(self._points.tolist())}
        self._numbers = {path: one.stack.tolist() for path, one in swept.items() if not one.ndim}

        # The arrays share one buffer, so that a single copy changes them all.
        arrays = {path: one for path, one in swept.items() if one.ndim}
        sizes = (-(-one.nbytes // 8) * 8 for one in arrays.values())
        *starts, size = itertools.accumulate(sizes, initial=0)
        self._rows, self._buffer = np.zeros((len(self._row), size), "u1"), np.zeros(size, "u1")
        for start, (path, one) in zip(starts, arrays.items(), strict=True):
            part = slice(start, start + one.nbytes)
            self._rows[:, part].view(one.dtype)[...] = one.stack.reshape(-1, len(self._row)).T
            tables = _with(tables, path, self._buffer[part].view(one.dtype).reshape(one.shape))
        self._buffer[:] = self._rows[0]
        for path, numbers in self._numbers.items():
            tables = _with(tables, path, numbers[0])
        self.tables, self.packed = tables, Packed(tables)

    def select(self, point: int) -> bool:
        """Take up the numbers of a point that the sweep has kept. Returns whether they changed."""
        if self._sweep is None or point == self._point:
            return False
        self._point, row = point, self._row[point]
        self._buffer[:] = self._rows[row]
        self.packed.set(**{path: numbers[row] for path, numbers in self._numbers.items()})
        self._sweep.kept = self._points[row : row + 1]  # so a fault's message has its values
        return True
