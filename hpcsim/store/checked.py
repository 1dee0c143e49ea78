"""Writes that are believed only when the file, read back, holds what memory held."""

import errno
import io
import os
import zlib
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.parallel.interrupts import stop_if_asked

_HELD_BYTES = 1 << 20  # adjacent writes go out together, since HDF5's are tiny
_SYNC_BYTES = 1 << 28  # no sync then takes long, and a request to stop is seen in time


def _lost() -> OSError:
    return OSError(errno.EIO, "what was written is not what the file holds")


def forget(descriptor: int) -> None:
    """Drop this node's copy of a synced file, so that what is read next comes from storage.

    It also keeps an NFS client from writing whole pages over other nodes' parts of them.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def write_all(descriptor: int, data: Any, offset: int) -> None:
    left = memoryview(data).cast("B")
    while left:
        if not (written := os.pwrite(descriptor, left, offset)):
            raise _lost()
        left, offset = left[written:], offset + written


class Claims:
    """What stretches of a file should hold. Of those that overlap, only the last is kept to."""

    def __init__(self) -> None:
        self._rows = array("q")  # offset, size and CRC

    def add(self, offset: int, data: Any) -> None:
        if size := memoryview(data).nbytes:
            self._rows.extend((offset, size, zlib.crc32(data)))

    def waive(self, offset: int, size: int) -> None:
        """Leave a stretch to another writer."""
        self._rows.extend((offset, size, -1))

    def settle(self) -> None:
        """Keep only those that stand, in the file's order. Many within one waiver are slow."""
        rows = np.array(self._rows).reshape(-1, 3)
        dates = np.argsort(rows[:, 0], kind="stable")
        rows = rows[dates]
        stands, reaching, gap = rows[:, 2] >= 0, np.arange(len(rows)), 1
        while len(reaching := reaching[reaching + gap < len(rows)]):
            reaching = reaching[rows[reaching + gap, 0] < rows[reaching, 0] + rows[reaching, 1]]
            stands[reaching + gap * (dates[reaching + gap] < dates[reaching])] = False
            gap += 1
        self._rows = array("q", rows[stands].tobytes())

    def check(self, path: Path) -> None:
        """Raise an OSError unless all hold. Every writer must have synced and closed the file."""
        if not self._rows:
            return
        self.settle()
        numbers = iter(self._rows)
        with open(path, "rb", buffering=1 << 13) as file:
            forget(file.fileno())
            for offset, size, crc in zip(numbers, numbers, numbers, strict=True):
                stop_if_asked()
                file.seek(offset)
                if zlib.crc32(file.read(size)) != crc:
                    raise _lost()
            forget(file.fileno())


@contextmanager
def synced(path: Path, flags: int) -> Iterator[int]:
    """A descriptor to write to. A network file system may report a failure only at the end."""
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Filler:
    """Writes stretches into a file that other nodes write into too."""

    def __init__(self, descriptor: int, claims: Claims) -> None:
        self._descriptor, self._claims, self._unsynced = descriptor, claims, 0

    def put(self, offset: int, data: Any) -> None:
        self._claims.add(offset, data)
        write_all(self._descriptor, data, offset)
        self._unsynced += len(data)
        if self._unsynced > _SYNC_BYTES:
            os.fsync(self._descriptor)
            self._unsynced = 0


class NewFile(io.RawIOBase):
    """Hides failed writes from HDF5, which can crash on closing a file that it could not write."""

    def __init__(self, descriptor: int, claims: Claims) -> None:
        self._descriptor, self._claims = descriptor, claims
        self.failure: OSError | None = None
        self._place = self._size = self._start = 0
        self._held = bytearray()  # what belongs at `_start`
        self._mark = os.urandom(16)
        self._blank = np.frombuffer(self._mark, np.uint8)
        self.last_blank = -1  # the offset at which one was last to be written

    def writable(self) -> bool:
        return True

    def blank(self, size: int) -> Any:
        """Bytes that will take their place in the file but not be written. At least 16."""
        if size > len(self._blank):
            self._blank = np.frombuffer(self._mark.ljust(2 * size), np.uint8)
        self.last_blank = -1
        return self._blank[:size]

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def tell(self) -> int:
        return self._place

    def readinto(self, buffer: Any) -> int:
        self.flush()
        view = memoryview(buffer).cast("B")
        data = os.pread(self._descriptor, len(view), self._place)
        view[:] = data.ljust(len(view), b"\0")
        self._place += len(view)
        return len(view)

    def write(self, data: Any) -> int:
        view, place = memoryview(data).cast("B"), self._place
        if view[:16] == self._mark:
            self.last_blank = place
        else:
            if place != self._start + len(self._held) or len(self._held) > _HELD_BYTES:
                self.flush()
                self._start = place
            self._held += view
            self._claims.add(place, view)
        self._place += len(view)
        self._size = max(self._size, self._place)
        return len(view)

    def flush(self) -> None:
        held, self._held = self._held, bytearray()
        if held and self.failure is None:
            try:
                write_all(self._descriptor, held, self._start)
                # At once too, since HDF5 may read it again and build on it.
                if os.pread(self._descriptor, len(held), self._start) != held:
                    raise _lost()
            except OSError as error:
                self.failure = error

    def truncate(self, size: int | None = None) -> int:
        self.flush()
        size = self._place if size is None else size
        if size < self._size:
            self._claims.waive(size, self._size - size)
        self._size = size
        try:
            os.ftruncate(self._descriptor, size)
            if os.fstat(self._descriptor).st_size != size:
                raise _lost()
        except OSError as error:
            self.failure = self.failure or error
        return size


@contextmanager
def new_file(path: Path, claims: Claims) -> Iterator[NewFile]:
    """Create and sync a file. If the disk refuses it, the OSError comes at the end."""
    with synced(path, os.O_RDWR | os.O_CREAT | os.O_EXCL) as descriptor:
        raw = NewFile(descriptor, claims)
        try:
            with raw:
                yield raw
        finally:
            if raw.failure is not None:
                raise raw.failure
