"""Results as xarray Datasets, finished or not. Reading needs neither MPI nor numba."""

import io
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from hpcsim.errors import InputError
from hpcsim.spec.study import Study
from hpcsim.store.header import SIDES
from hpcsim.store.results import Frames, Name, Results, count_frames, look_at
from hpcsim.store.work import Member
from hpcsim.store.write import has_species_axis, results_in_memory, snapshot_notes


def open_tables(source: Path | io.BytesIO) -> xr.Dataset:
    dataset = xr.open_dataset(source, engine="h5netcdf")
    tables = dataset.set_coords(json.loads(dataset.attrs["swept"]))
    tables.set_close(dataset.close)
    return tables


def _open_current(results: Results) -> xr.Dataset:
    """The tables, with the work in progress."""
    if results.complete or not results.work.journals():
        return open_tables(results.path)
    ranks = int(results.file.attrs["ranks"])
    dataset = open_tables(results_in_memory(results.plan, results.records(), ranks))
    dataset.attrs["complete"] = 0  # even if all runs are finished, the file lacks them yet
    return dataset


class _Scattered(BackendArray):
    """The snapshots of a run whose job has not gathered them into one file yet."""

    def __init__(self, path: Path, member: Member, pieces: list[Frames]) -> None:
        self._path, self._member, self._pieces = path, member, pieces
        with h5py.File(pieces[0].path, "r") as file:
            first = file[pieces[0].dataset]
            self.shape, self.dtype = (count_frames(pieces), *first.shape[1:]), first.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        try:
            return self._read_pieces(key)
        except FileNotFoundError:  # the job has finished since, and moved them
            self._pieces = look_at(self._path, lambda results: results.frames(self._member))
            return self._read_pieces(key)

    def _read_pieces(self, key: tuple[Any, ...]) -> NDArray[Any]:
        wanted = np.arange(self.shape[0])[key[0]]
        frame = np.broadcast_to(0, self.shape[1:])[key[1:]].shape
        values, rows = np.empty((wanted.size, *frame), self.dtype), wanted.ravel()
        for piece in self._pieces:
            count = piece.stop - piece.start
            if len(places := np.flatnonzero((rows >= 0) & (rows < count))):
                with h5py.File(piece.path, "r") as file:
                    state = file[piece.dataset]
                    for place in places:
                        values[place] = state[(piece.start + rows[place], *key[1:])]
            rows = rows - count
        return values.reshape(wanted.shape + frame)


def _open_snapshots(results: Results, member: Member) -> xr.Dataset:
    pieces = results.frames(member)
    if not pieces:
        members = results.snapshot_members()
        listed = ", ".join(map(str, members[:8])) + (", ..." if len(members) > 8 else "")
        raise InputError(
            f"{results.path} has no snapshots of point {member[0]}, replicate {member[1]}. "
            + (f"It has those of {listed}" if members else "Ask for them in output.snapshots")
        )
    if not pieces[-1].sealed:
        group = f"snapshots/{member[0]}-{member[1]}"
        return xr.open_dataset(results.path, engine="h5netcdf", group=group)
    run, state = results.plan.study.points[member[0]], _Scattered(results.path, member, pieces)
    axes = ("time", "species") if has_species_axis(run, state.dtype) else ("time",)
    sides = SIDES[len(SIDES) + len(axes) - len(state.shape) :]
    return xr.Dataset(
        {"state": xr.Variable(axes + sides, indexing.LazilyIndexedArray(state))},
        {"time": run.snapshots[: state.shape[0]], "species": list(run.model.species)},
        snapshot_notes(run, member),
    )


def load(path: Name, snapshots: tuple[int, int] | None = None) -> xr.Dataset:
    """Open results lazily, with whatever an unfinished campaign has saved so far.

    With `snapshots=(point, replicate)`, open that run's snapshots instead, as the variable `state`.
    """
    if snapshots is None:
        dataset = look_at(path, _open_current)
        dataset.encoding["source"] = os.path.abspath(os.path.expanduser(path))  # for its snapshots
        return dataset
    try:
        point, replicate = map(int, snapshots)
    except (TypeError, ValueError):
        raise InputError(
            f"snapshots={snapshots!r}: give (point, replicate), as in (0, 0)"
        ) from None
    return look_at(path, lambda results: _open_snapshots(results, (point, replicate)))


def snapshot_runs(path: Name) -> list[Member]:
    """The point and replicate of each run that has snapshots."""
    return look_at(path, Results.snapshot_members)


def stored_study(path: Name) -> Study:
    """The study that the results came from, with its maps."""
    return look_at(path, lambda results: results.plan.study)
