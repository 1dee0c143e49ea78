"""The variables of a results file, written from and read into a stream of records."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.store.header import PACKED, attach
from hpcsim.store.plan import Plan
from hpcsim.store.records import COUNTERS, FINISHED, Record, Status

_CHUNK = 1 << 13  # values in a chunk of `density`. One that no run reached takes no room
_BATCH = 1 << 17  # values of `density` that are handled at a time
_BATCH_RUNS = 2048

#: Each field of a record that has one number: its type, and its value before the run starts.
_SCALARS = {
    "status": (np.int8, 0),
    "end_time": (np.float64, np.nan),
    "events": (np.int64, 0),
    "seconds": (np.float64, 0),
    "usable_sites": (np.int64, 0),
}

Box = tuple[slice, slice]


def _tile(plan: Plan, runs: int) -> tuple[int, int]:
    """Points and replicates in a box of at most so many consecutive runs."""
    points, replicates = plan.shape
    return min(points, max(1, runs // replicates)), min(replicates, max(1, runs))


def _boxes(plan: Plan, tile: Sequence[int], within: Box | None = None) -> Iterator[Box]:
    points, places = within or (slice(0, plan.shape[0]), slice(0, plan.shape[1]))
    for point in range(points.start, points.stop, tile[0]):
        for place in range(places.start, places.stop, tile[1]):
            yield (
                slice(point, min(point + tile[0], points.stop)),
                slice(place, min(place + tile[1], places.stop)),
            )


def _extent(plan: Plan, box: Box) -> tuple[int, tuple[int, int]]:
    """A box's first run, and its shape."""
    shape = (box[0].stop - box[0].start, box[1].stop - box[1].start)
    return box[0].start * plan.shape[1] + box[1].start, shape


def _density_chunks(plan: Plan) -> tuple[int, ...]:
    rows = max(1, _CHUNK // len(plan.names))
    length = min(len(plan.times), max(128, rows // plan.runs))
    return (*_tile(plan, min(rows // length, _BATCH_RUNS)), length, len(plan.names))


def _batch_tile(plan: Plan) -> tuple[int, int]:
    """A whole number of density chunks, so that none is compressed twice."""
    runs = math.prod(_density_chunks(plan)[:2])
    return _tile(plan, runs * (_BATCH_RUNS // runs))


def _windows(density: h5py.Dataset, runs: int, rows: int) -> Iterator[slice]:
    length, names = (density.chunks or density.shape)[2:]
    step = length * max(1, _BATCH // (runs * length * names))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def _write_density(density: h5py.Dataset, plan: Plan, box: Box, records: list[Record]) -> None:
    first, shape = _extent(plan, box)
    rows = max((len(record.density) for record in records), default=0)
    for window in _windows(density, math.prod(shape), rows):
        values = np.full((math.prod(shape), window.stop - window.start, len(plan.names)), np.nan)
        for record in records:
            part = record.density[window]
            values[record.run - first, : len(part)] = part
        density[(*box, window)] = values.reshape(shape + values.shape[1:])


def write_tables(file: h5py.File, plan: Plan, records: Iterable[Record]) -> NDArray[np.int8]:
    """Write records that come in the order of their runs, and return each run's status."""
    axes = [file[name] for name in ("point", "replicate", "time", "species")]
    tile, chunks = _batch_tile(plan), _density_chunks(plan)

    def create(name: str, dtype: Any, fill: float, more: Sequence[h5py.Dataset] = ()) -> Any:
        sides = tuple(len(axis) for axis in more)
        chunk = chunks if name == "density" else tile + sides
        shape = plan.shape + sides
        # Each chunk is written once, so a cache of them would only make memory grow with the runs.
        options = {"chunks": chunk, "fillvalue": fill, "rdcc_nbytes": 1, **PACKED}
        dataset = file.create_dataset(name, shape, dtype, **options)
        return attach(dataset, [*axes[:2], *more])

    density = create("density", np.float64, np.nan, axes[2:])
    columns = [create(name, dtype, fill) for name, (dtype, fill) in _SCALARS.items()]
    columns += [create(f"counters/{name}", np.float64, 0) for name in COUNTERS]
    columns += [create("extinction_time", np.float64, np.nan, axes[3:])]
    flags = np.array(list(Status), np.int8)
    file["status"].attrs.update(
        flag_values=flags, flag_meanings=" ".join(status.name.lower() for status in Status)
    )

    stream = iter(records)
    ahead = next(stream, None)
    for batch in _boxes(plan, tile):
        if ahead is None:
            break
        rows = []
        for box in _boxes(plan, chunks, batch):
            first, shape = _extent(plan, box)
            group, stop = [], first + math.prod(shape)
            while ahead is not None and ahead.run < stop:
                group.append(ahead)
                ahead = next(stream, None)
            _write_density(density, plan, box, group)
            rows += [(*r[:6], *r.counters, r.extinction_time.tolist()) for r in group]
        if rows:
            first, shape = _extent(plan, batch)
            runs, *fields = zip(*rows, strict=True)
            places = np.array(runs) - first
            for column, field in zip(columns, fields, strict=True):
                sides = column.shape[2:]
                values = np.full((math.prod(shape), *sides), column.fillvalue, column.dtype)
                values[places] = field
                column[batch] = values.reshape(shape + sides)
    status: NDArray[np.int8] = file["status"][...].ravel()
    file.attrs["complete"] = int(np.isin(status[plan.own], FINISHED).all())
    return status


def _read_density(
    density: h5py.Dataset, box: Box, lengths: NDArray[np.intp]
) -> list[NDArray[np.float64]]:
    names = density.shape[3]
    arrays = [np.empty((length, names)) for length in lengths]
    for window in _windows(density, len(lengths), int(lengths.max())):
        values = density[(*box, window)].reshape(len(lengths), -1, names)
        for array, rows in zip(arrays, values, strict=True):
            array[window] = rows[: len(array[window])]
    return arrays


def read_tables(file: h5py.File, plan: Plan) -> Iterator[Record]:
    """The record of each run that has started, in order."""
    density = file["density"]
    for batch in _boxes(plan, _batch_tile(plan)):
        start, _ = _extent(plan, batch)
        started = file["status"][batch].ravel() > 0
        if not started.any():
            continue
        scalars = [file[name][batch].ravel().tolist() for name in _SCALARS]
        counters = np.stack([file["counters"][name][batch].ravel() for name in COUNTERS], 1)
        extinction = file["extinction_time"][batch].reshape(len(started), -1)
        lengths = np.where(started, plan.times.searchsorted(scalars[1], "right"), 0)
        for box in _boxes(plan, _density_chunks(plan), batch):
            first, shape = _extent(plan, box)
            part = slice(first - start, first - start + math.prod(shape))
            arrays = enumerate(_read_density(density, box, lengths[part]), part.start)
            for i, rows in itertools.compress(arrays, started[part]):
                fields = (column[i] for column in scalars)
                yield Record._make((start + i, *fields, counters[i].tolist(), extinction[i], rows))
