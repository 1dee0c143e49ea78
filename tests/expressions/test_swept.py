"""NumPy on a `Swept` gives each point that is kept what it would get alone."""

import numpy as np
import pytest

from hpcsim.expressions.swept import Sweep, as_float, filled, for_each_point, listed

VALUES = np.array([0.7, 2.0, -1.0, 0.0, 0.5, 0.7, np.inf, 31.0])
GRID = np.arange(-5.0, 19).reshape(2, 3, 4) / 7

KEEP_ALL = {
    "arithmetic": lambda x: np.where(x < GRID, x * GRID, -x / GRID[0]),
    "powers": lambda x: np.exp(GRID * x) + np.abs(GRID) ** x,
    "an axis": lambda x: (x * GRID).max(axis=1) + np.cumsum(x + GRID, axis=-1)[:, 0],
    "all axes": lambda x: np.sort(x * GRID, axis=None) + (x * GRID).sum() + (x > GRID).any(),
    "several axes": lambda x: (x > GRID).all(axis=(0, 2)),
    "kept axes": lambda x: (x * GRID).min(axis=0, keepdims=True),
    "indices": lambda x: np.broadcast_to((x + GRID)[[1, 0], :, [3, 2]], (5, 2, 3)).reshape(-1, 6),
    "types": lambda x: (x + GRID).view(np.int64) & ~7,
    "tables": lambda x: filled((2, 4), [((0,), x * GRID[0, 0]), ((..., 1), as_float(x))]),
    "lists": lambda x: np.concatenate([listed([1, x, 3]), GRID[0, 0]]),
    "in turn": lambda x: for_each_point(lambda one: np.array([float(one), one > 0]), x),
}
DROP_SOME = {
    "a branch": lambda x: x + 1 if x > 0 else -x,
    "a number": lambda x: x * float(x),
    "a mask": lambda x: (x * GRID)[x * GRID > 1],
    "another shape": lambda x: np.unique(np.minimum(GRID, x)),
    "a plain array": lambda x: x * np.array([x > 1, 2]),
}


@pytest.mark.parametrize("name", KEEP_ALL | DROP_SOME)
def test_each_point_gets_its_own_bits(name):
    function, sweep = (KEEP_ALL | DROP_SOME)[name], Sweep({"x": VALUES})
    with np.errstate(all="ignore"):
        found = np.moveaxis(function(sweep.values["x"]).stack, -1, 0)
        np.testing.assert_equal(list(found), [function(x) for x in VALUES[sweep.kept]])
    assert {0, 5} <= set(sweep.kept) and (len(sweep.kept) == len(VALUES)) == (name in KEEP_ALL)


def test_large_arrays_leave_room_for_fewer_points():
    sweep = Sweep({"x": np.arange(1.0, 100)})
    assert (sweep.values["x"] * np.ones(2**17)).stack.shape == (2**17, 4)
    assert isinstance(filled((2**19,), [((0,), sweep.values["x"])]), np.ndarray)
    assert sweep.kept.tolist() == [0]
