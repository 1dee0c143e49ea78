"""Arrays that are too large to hold, and so are read or worked out a window at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

#: A raster of up to so many cells is read once and held.
HELD_CELLS = 2**22
#: A larger one is read about so many at a time.
PIECE_CELLS = 2**18
_LARGEST_GRAIN = 2**24
_CACHE_BYTES = (2**21, 2**26)

Box = tuple[slice, ...]


class Windowed:
    """Index it with numbers and slices, or with `np.ix_`. `np.asarray` reads all of it.

    `grain` is the shape of the tiles or strips of its file, each of which is decoded whole.
    """

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, grain: Sequence[int]) -> None:
        self.shape, self.dtype, self.grain = tuple(shape), np.dtype(dtype), tuple(grain)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    def read(self, box: Box) -> NDArray[Any]:
        """A box that lies within one of the `pieces`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"Windowed({self.shape if is_large(self) else self[()]!r})"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Number):  # Python's own answer, False, would pass for an array's
            raise TypeError("index a map's values before comparing them")
        return self is other

    __hash__ = object.__hash__

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self[()], dtype, copy=copy or None)

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else () if key is ... else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        if all(isinstance(one, slice) and one.step in (None, 1) for one in key):
            box = _within(key, self.shape)
            if len(parts := list(pieces(self, box))) == 1:
                return self.read(parts[0])
            return read_into(np.empty(sides_of(box), self.dtype), self, box)
        if any(np.ndim(one) not in (0, self.ndim) or np.size(one) > _longest(one) for one in key):
            raise IndexError("a large map takes numbers, slices and np.ix_")
        along = [_chosen(side, one) for side, one in zip(self.shape, key, strict=True)]
        picked = self._picked([np.ravel(one) for one in along])
        return picked.reshape([np.size(one) for one in along if np.ndim(one)])[()]

    def _picked(self, along: Sequence[NDArray[np.int64]]) -> NDArray[Any]:
        """The cells where these rows and columns cross. Only pieces that hold some are read."""
        out, groups = np.empty([len(one) for one in along], self.dtype), []
        for one, side in zip(along, piece_shape(self), strict=True):
            groups.append([np.flatnonzero(one // side == n) for n in np.unique(one // side)])
        for places in itertools.product(*groups):
            cells = [one[at] for one, at in zip(along, places, strict=True)]
            box = tuple(slice(int(one.min()), int(one.max()) + 1) for one in cells)
            out[np.ix_(*places)] = self.read(box)[np.ix_(*(one - one.min() for one in cells))]
        return out


Cells = NDArray[Any] | Windowed


class Computed(Windowed):
    """A function of each cell of some others. Workers get it by pickle, so it is no lambda."""

    def __init__(self, function: Callable[..., Any], dtype: DTypeLike, *sources: Cells) -> None:
        super().__init__(sources[0].shape, dtype, _grain(sources[0]))
        self._function, self._sources = function, sources

    def read(self, box: Box) -> NDArray[Any]:
        return np.asarray(self._function(*(one[box] for one in self._sources)), self.dtype)


class Reshaped(Windowed):
    """The same cells, with other sides of length 1."""

    def __init__(self, source: Windowed, shape: Sequence[int]) -> None:
        super().__init__(shape, source.dtype, _moved(source.grain, source.shape, shape, 1))
        self._source = source

    def read(self, box: Box) -> NDArray[Any]:
        theirs = _moved(box, self.shape, self._source.shape, slice(None))
        return np.reshape(self._source[theirs], sides_of(box))


def _moved(by_axis: Sequence[Any], old: Sequence[int], new: Sequence[int], rest: Any) -> Any:
    kept = (item for item, side in zip(by_axis, old, strict=True) if side > 1)
    return tuple(next(kept) if side > 1 else rest for side in new)


def _longest(index: Any) -> int:
    return max(np.shape(index), default=1)


def _chosen(side: int, index: Any) -> Any:
    if isinstance(index, slice):
        return np.arange(*index.indices(side))
    if np.any((index < -side) | (index >= side)):
        raise IndexError(f"an index lies beyond a side of {side}")
    return index % side


def _within(box: Box, shape: Sequence[int]) -> Box:
    spans = (range(side)[cut] for cut, side in zip(box, shape, strict=True))
    return tuple(slice(span.start, span.start + len(span)) for span in spans)


def _grain(cells: Cells) -> tuple[int, ...]:
    known = isinstance(cells, Windowed) and math.prod(cells.grain) <= _LARGEST_GRAIN
    return cells.grain if known else (1,) * cells.ndim  # type: ignore[union-attr]


def sides_of(box: Box) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in box)


def is_large(cells: Cells) -> bool:
    return cells.size > HELD_CELLS


def held_if_small(cells: Cells) -> Cells:
    return cells if is_large(cells) else np.ascontiguousarray(cells)


def piece_shape(cells: Cells) -> tuple[int, ...]:
    """Whole tiles or strips, so that going through the pieces decodes each only once."""
    sides = list(map(min, _grain(cells), cells.shape))
    for axis in reversed(range(cells.ndim)):
        most = sides[axis] * max(1, PIECE_CELLS // math.prod(sides))
        sides[axis] = min(cells.shape[axis], most)
    return tuple(sides)


def pieces(cells: Cells, box: Box | None = None) -> Iterator[Box]:
    """Boxes that tile the array, or a box of it."""
    box = _within(box or (slice(None),) * cells.ndim, cells.shape)
    cuts = []
    for cut, side in zip(box, piece_shape(cells), strict=True):
        starts = range(cut.start - cut.start % side, cut.stop, side) if cut.start < cut.stop else ()
        cuts.append([slice(max(at, cut.start), min(at + side, cut.stop)) for at in starts])
    return itertools.product(*cuts)


def read_into(
    out: NDArray[Any], cells: Cells, box: Box, convert: Callable[[Any], Any] = np.asarray
) -> NDArray[Any]:
    """`out[...] = convert(cells[box])`, with no copy of the whole box on the way."""
    box = _within(box, cells.shape)
    for piece in pieces(cells, box):
        spans = zip(piece, box, strict=True)
        there = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in spans)
        out[there] = convert(cells[piece])
    return out


def same_values(one: Cells, other: Cells) -> bool:
    return one.shape == other.shape and all(
        np.array_equal(one[box], other[box], equal_nan=True) for box in pieces(one)
    )


def cache_bytes(cells: Windowed) -> int:
    """Room for one row of tiles, so that reading a few rows at a time decodes each tile once."""
    row = cells.grain[0] * math.prod(cells.shape[1:]) * cells.dtype.itemsize
    return int(np.clip(1.25 * row, *_CACHE_BYTES))
