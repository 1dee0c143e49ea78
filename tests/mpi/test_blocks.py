"""Files that all ranks write. With a parallel h5py, these go through its mpio driver."""

import h5py
import numpy as np
import pytest

from hpcsim.parallel.grid import Grid
from hpcsim.parallel.team import ALONE
from hpcsim.parallel.world import world
from hpcsim.store import blocks, disk

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("shape", "min_side"), [((131, 97), 1), ((1001,), 1), ((7, 11, 5), 1), ((9, 4), 4), ((3,), 9)]
)
def test_uneven_and_empty_blocks_make_one_array(shape, min_side, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "SLAB", 300)
    monkeypatch.setattr(disk, "PIECE", 1000)
    team = world()
    # A colon or a long path is more than some MPI libraries can open.
    folder = team.broadcast(tmp_path) / ("a:b é " + "x" * 200 if len(shape) == 2 else "plain")
    team.on_first(folder.mkdir)
    grid, path = Grid(shape, team, min_side=min_side), folder / "blocks.h5"
    chance = np.random.default_rng(0)
    whole = {
        "counts": chance.integers(0, 99, (2, *shape), np.uint16),
        "clock": chance.random(shape),
    }
    mine = {key: array[(..., *grid.box)] for key, array in whole.items()}
    blocks.write_blocks(folder / "draft", path, grid, mine, notes={"time": 0.1})
    assert not disk.damaged([path], team)
    assert not disk.damaged([path], ALONE)
    read = blocks.Blocks(path, grid)
    assert read.notes == {"time": 0.1}
    for key, array in whole.items():
        np.testing.assert_array_equal(read[key], mine[key], strict=True)
        with h5py.File(path, "r") as file:
            np.testing.assert_array_equal(file[key], array)


def test_a_box_lands_beyond_four_gigabytes(tmp_path):
    from hpcsim.parallel.files import SharedFile

    team = world()
    path, side = team.broadcast(tmp_path) / "sparse", 2**32 + 64
    team.on_first(path.touch)
    with SharedFile(path, team) as file:
        values = np.full((1, 3), team.rank + 1, np.uint8)
        file.write_box(8, (2, side), (1, side - 3 * (team.size - team.rank)), values)
    team.wait()
    found = np.fromfile(path, np.uint8, offset=8 + 2 * side - 3 * team.size)
    assert found.tolist() == np.repeat(np.arange(team.size) + 1, 3).tolist()
    team.wait()
    team.on_first(path.unlink)
