"""Append-only files that keep records safe. Each frame is a batch, with its length and a CRC."""

import os
import struct
import time
import zlib
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hpcsim.store import disk
from hpcsim.store.records import COUNTERS, UNKNOWN, Dated, Records, record_type

_FRAME = struct.Struct("<qI")  # the length and CRC of what follows
_COUNT = struct.Struct("<q")  # of its records, negated: in format 1, a run's number stood here
_FORMAT_1_HEAD = 8 * (6 + len(COUNTERS))
_SYNC_SECONDS = 10.0
_MOST_OPEN = 100  # a thousand ranks leave more journals than a process may open


class Journal:
    """One writer's records. A killed job loses none, and a power cut a few seconds' worth."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self._synced = time.monotonic()

    def append(self, records: Records) -> None:
        body = (
            _COUNT.pack(-len(records.table)) + records.table.tobytes() + records.density.tobytes()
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
    """Each frame's offset and body, up to the first that is torn or damaged."""
    with open(path, "rb") as file:
        offset, end = 0, os.fstat(file.fileno()).st_size
        while offset + _FRAME.size <= end:
            size, crc = _FRAME.unpack(file.read(_FRAME.size))
            if not _FORMAT_1_HEAD <= size <= end - offset - _FRAME.size:
                return
            body = file.read(size)
            if zlib.crc32(body) != crc:
                return
            yield offset, body
            offset += _FRAME.size + size


def _parse(body: bytes, names: int) -> Records:
    kind, (count,) = record_type(names), _COUNT.unpack_from(body)
    if count >= 0:  # one record, which ends after `extinction_time`
        known = _FORMAT_1_HEAD + 8 * names
        rows = (len(body) - known) // (8 * names)
        missing = np.full(names, UNKNOWN).tobytes() + _COUNT.pack(rows)
        count, body = -1, _COUNT.pack(-1) + body[:known] + missing + body[known:]
    table = np.frombuffer(body, kind, -count, _COUNT.size)
    return Records(table, np.frombuffer(body, offset=_COUNT.size + table.nbytes).reshape(-1, names))


class Journals:
    """The batches in a set of journals, which are given oldest first, by their first runs."""

    def __init__(self, paths: Sequence[Path], names: int) -> None:
        self._paths, self._names = paths, names
        frames = array("q")
        for number, path in enumerate(paths):
            for offset, body in _bodies(path):
                frames.extend((_parse(body, names).table["run"][0], number, offset))
        self._frames = np.array(frames).reshape(-1, 3)

    def __iter__(self) -> Iterator[Dated]:
        files: dict[int, BinaryIO] = {}
        try:
            for date in np.argsort(self._frames[:, 0], kind="stable"):
                _, number, offset = self._frames[date].tolist()
                if number not in files:
                    if len(files) == _MOST_OPEN:
                        files.pop(next(iter(files))).close()
                    files[number] = open(self._paths[number], "rb")  # noqa: SIM115
                file = files[number]
                file.seek(offset)
                body = file.read(_FRAME.unpack(file.read(_FRAME.size))[0])
                yield int(date), _parse(body, self._names)
        finally:
            for file in files.values():
                file.close()
