"""Sealed HDF5 files of lattice arrays, in which each rank writes and reads its own block."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.files import SharedFile, mpi_name
from hpcsim.parallel.grid import Grid
from hpcsim.store import disk

SLAB = 1 << 19  # values written at a time, so that a strided block is never copied whole


def slabs(shape: Sequence[int], limit: int | None = None) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `limit` values that tile an array, each contiguous in C order."""
    limit = limit or SLAB
    if not shape:
        yield ()
    elif math.prod(shape):
        axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= limit)
        step = limit // math.prod(shape[axis + 1 :])
        rest = tuple(slice(0, side) for side in shape[axis + 1 :])
        for outer in np.ndindex(*shape[:axis]):
            for start in range(0, shape[axis], step):
                cut = slice(start, min(start + step, shape[axis]))
                yield (*(slice(place, place + 1) for place in outer), cut, *rest)


def _leading(block: NDArray[Any], grid: Grid) -> tuple[int, ...]:
    return block.shape[: block.ndim - len(grid.shape)]


def _rounds(block: NDArray[Any], dtype: Any, grid: Grid) -> Iterator[tuple[Any, NDArray[Any]]]:
    """Each slab's corner in the whole array, and its values. All ranks get as many."""
    origin = (0,) * len(_leading(block, grid)) + grid.start
    boxes = [] if grid.idle else list(slabs(block.shape))
    rounds = np.array([len(boxes)])
    grid.team.reduce(rounds, "max")
    for box in boxes:
        corner = tuple(first + cut.start for first, cut in zip(origin, box, strict=True))
        yield corner, np.ascontiguousarray(block[box], dtype)
    nothing = (0,) * block.ndim
    yield from itertools.repeat((nothing, np.empty(nothing, dtype)), rounds[0] - len(boxes))


def uses_mpio() -> bool:
    return bool(h5py.get_config().mpi)


def _fill_by_mpio(
    path: Path, grid: Grid, blocks: Mapping[str, NDArray[Any]], dtypes: Mapping[str, Any]
) -> None:
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with mpi_name(path) as filename:
        file = h5py.File(filename, "r+", driver="mpio", comm=grid.team.comm)
    with file:
        for name, block in blocks.items():
            dataset = file[name].id
            # h5py's own slicing skips an empty write, and the other ranks would wait for it.
            for corner, values in _rounds(block, dtypes[name], grid):
                source, target = h5py.h5s.create_simple(values.shape), dataset.get_space()
                if values.size:
                    target.select_hyperslab(corner, values.shape)
                else:
                    source.select_none()
                    target.select_none()
                dataset.write(source, target, values, dxpl=transfer)
        file.flush()


def write_blocks(
    draft: Path,
    path: Path,
    grid: Grid,
    blocks: Mapping[str, NDArray[Any]],
    *,
    dtype: Any = None,
    tables: Mapping[str, NDArray[Any]] | None = None,
    notes: Any = None,
) -> None:
    """Write every rank's `blocks` (as `dtype`, if given), and rank 0's `tables` and JSON `notes`.

    Collective. `path` appears only when the file is whole, sealed and synced.
    """
    team = grid.team
    dtypes = {name: np.dtype(dtype or block.dtype) for name, block in blocks.items()}
    shapes = {name: _leading(block, grid) + grid.shape for name, block in blocks.items()}

    def lay_out() -> dict[str, int]:
        with disk.writing(path):
            with disk.new_hdf5(draft) as file:
                file.attrs["notes"] = json.dumps(notes, default=lambda value: value.tolist())
                for name, table in (tables or {}).items():
                    file[f"tables/{name}"] = table
                offsets = {
                    name: disk.reserve(file, name, shapes[name], dtypes[name]).id.get_offset()
                    for name in blocks
                }
            if team.size > 1:
                disk.allocate(draft)
        return offsets

    with disk.drafting(draft, team):
        offsets = team.on_first(lay_out)
        with team.together(), disk.writing(path):
            if team.size > 1 and uses_mpio():
                _fill_by_mpio(draft, grid, blocks, dtypes)
            else:
                with SharedFile(draft, team) as file:
                    for name, block in blocks.items():
                        for corner, values in _rounds(block, dtypes[name], grid):
                            file.write_box(offsets[name], shapes[name], corner, values)
        disk.seal(draft, path, team)


class Blocks(Mapping[str, NDArray[Any]]):
    """This rank's block of each array in a file, read when asked for and not kept."""

    def __init__(self, path: Path, grid: Grid) -> None:
        self._path = path
        self._grid = grid
        with self._open() as file:
            self.notes = json.loads(file.attrs["notes"])
            self.tables = {name: table[...] for name, table in file.get("tables", {}).items()}
            self._names = [name for name in file if name != "tables"]

    def _open(self) -> h5py.File:
        return h5py.File(self._path, "r", locking=False)  # a sealed file never changes

    def __getitem__(self, name: str) -> NDArray[Any]:
        with self._open() as file:
            return np.asarray(file[name][(..., *self._grid.box)])

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
