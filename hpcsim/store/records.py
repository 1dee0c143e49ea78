"""What is known of one run, and the append-only journals that keep it safe."""

import os
import struct
import time
import zlib
from collections.abc import Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.store import disk


class Status(IntEnum):
    NOT_STARTED = 0
    UNFINISHED = 1
    REACHED_UNTIL = 2
    STOPPED_BY_EXTINCTION = 3
    FAILED = 4


FINISHED = (Status.REACHED_UNTIL, Status.STOPPED_BY_EXTINCTION)

#: Work done for a run. Unlike the results, it depends on the ranks and on the machine.
COUNTERS = (
    "core_seconds",
    "windows",
    "retries",
    "candidates",
    "redundant",
    "messages",
    "bytes",
    "busy_seconds",
    "slowest_seconds",
)


class Record(NamedTuple):
    run: int  # point * replicates + the replicate's place among them
    status: int
    end_time: float
    events: int
    seconds: float
    usable_sites: int
    counters: Sequence[float]
    extinction_time: NDArray[np.float64]
    density: NDArray[np.float64]  # the rows of the results' time axis, as far as the run got


def progress_of(status: int, end_time: float) -> float:
    """Orders the records of one run. Of two that are equal, the later one counts."""
    return np.inf if status in FINISHED else end_time


_FRAME = struct.Struct("<qI")  # the length and CRC of what follows
_HEAD = struct.Struct(f"<qqdqdq{len(COUNTERS)}d")
_SYNC_SECONDS = 10.0


class Journal:
    """One writer's records. A killed job loses none, and a power cut a few seconds' worth."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._synced = time.monotonic()

    def append(self, record: Record) -> None:
        body = (
            _HEAD.pack(*record[:6], *record.counters)
            + record.extinction_time.tobytes()
            + record.density.tobytes()
        )
        left = _FRAME.pack(len(body), zlib.crc32(body)) + body
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            while left:
                left = left[os.write(self._descriptor, left) :]
        except OSError:
            with disk.writing(self._path):
                raise
        if time.monotonic() > self._synced + _SYNC_SECONDS:
            self.sync()

    def sync(self) -> None:
        if self._descriptor is not None:
            with disk.writing(self._path):
                os.fsync(self._descriptor)
        self._synced = time.monotonic()

    def close(self) -> None:
        if self._descriptor is not None:
            try:
                self.sync()
            finally:
                os.close(self._descriptor)
                self._descriptor = None


def _bodies(path: Path) -> Iterator[tuple[int, bytes]]:
    """Each record and its offset, up to the first that is torn or damaged."""
    with open(path, "rb") as file:
        offset, end = 0, os.fstat(file.fileno()).st_size
        while offset + _FRAME.size <= end:
            size, crc = _FRAME.unpack(file.read(_FRAME.size))
            if not _HEAD.size <= size <= end - offset - _FRAME.size:
                return
            body = file.read(size)
            if zlib.crc32(body) != crc:
                return
            yield offset, body
            offset += _FRAME.size + size


class Journals:
    """The furthest record of each run in a set of journals, which are given oldest first."""

    def __init__(self, paths: Sequence[Path], runs: int, names: int) -> None:
        self._paths = paths
        self._names = names
        self.status = np.zeros(runs, np.int8)
        self.end_time = np.zeros(runs)
        self._journal = np.zeros(runs, np.int32)
        self._offset = np.zeros(runs, np.int64)
        for number, path in enumerate(paths):
            for offset, body in _bodies(path):
                run, status, end_time = _HEAD.unpack_from(body)[:3]
                known = self.status.item(run)
                if known and progress_of(status, end_time) < progress_of(known, self.end_time[run]):
                    continue
                self.status[run], self.end_time[run] = status, end_time
                self._journal[run], self._offset[run] = number, offset

    def __iter__(self) -> Iterator[Record]:
        """In the order of the runs."""
        files: dict[int, BinaryIO] = {}
        try:
            for run in range(len(self.status)):
                if not self.status.item(run):
                    continue
                number = self._journal.item(run)
                if number not in files:
                    if len(files) == 100:  # a thousand ranks leave more than a process may open
                        files.pop(next(iter(files))).close()
                    files[number] = open(self._paths[number], "rb")  # noqa: SIM115
                file = files[number]
                file.seek(self._offset.item(run))
                body = file.read(_FRAME.unpack(file.read(_FRAME.size))[0])
                head = _HEAD.unpack_from(body)
                rows = np.frombuffer(body, offset=_HEAD.size).reshape(-1, self._names)
                yield Record._make((*head[:6], head[6:], rows[0], rows[1:]))
        finally:
            for file in files.values():
                file.close()
