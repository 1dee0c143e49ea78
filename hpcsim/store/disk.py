"""Making files last: whole or not at all, synced, and with a checksum."""

import errno
import io
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import HpcsimError, InputError
from hpcsim.messages import command, option, worded
from hpcsim.parallel.files import SharedFile
from hpcsim.parallel.team import Team

PIECE = 1 << 20  # bytes that are held in memory at a time; part of the checksum's definition
_SEAL = struct.Struct("<8sqq")  # the last bytes of a sealed file: mark, length, checksum
_MARK = b"hpcsim\x00\x01"


class Span(NamedTuple):
    """A stretch of a file's bytes."""

    path: Path
    offset: int
    size: int


def check_target(path: Path) -> Path:
    """The real path of a file that is to be written."""
    real = Path(os.path.realpath(path.expanduser()))
    try:
        if not real.parent.is_dir():
            raise InputError(f"{path}: the folder {real.parent} does not exist. Create it first")
        if real.exists() and not real.is_file():
            raise InputError(f"{path} is not a regular file. Name a file, such as out.h5")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose another output") from None
    if not os.access(real.parent, os.W_OK):
        raise InputError(f"{path}: you cannot write in {real.parent}. Choose another folder")
    return real


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into a message."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = error.strerror or str(error)
        if full:
            cause = f"the disk is full or a limit is reached ({cause})"
        raise HpcsimError(
            f"cannot write {path}: {cause}. What was saved before is kept: "
            f"{'make room' if full else 'mend this'}, and run the same "
            f"{worded('call', 'command')} again "
            f"(for {command('run')}, with {option('resume', True)})"
        ) from None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def commit(draft: Path, path: Path) -> None:
    """Give a complete file its name, so that a crash leaves the old file or the new one."""
    sync(draft)
    os.replace(draft, path)
    with suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)


@contextmanager
def drafting(draft: Path, team: Team) -> Iterator[None]:
    """Remove a half-written file, which would otherwise keep a full disk full."""
    try:
        yield
    except BaseException:
        if team.rank == 0:
            with suppress(OSError):
                draft.unlink()
        raise


class _Forgiving(io.FileIO):
    """Hides failed writes from HDF5, which can crash on closing a file that it could not write."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Create an HDF5 file. If the disk refuses it, the OSError comes when it is closed."""
    with _Forgiving(path, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def reserve(group: h5py.Group, name: str, shape: Sequence[int], dtype: Any) -> h5py.Dataset:
    """A contiguous dataset that has its place in the file already, for any rank to fill."""
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plist.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    plist.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    datatype = h5py.h5t.py_create(np.dtype(dtype), logical=True)
    space = h5py.h5s.create_simple(tuple(shape))
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), datatype, space, plist))


def allocate(path: Path) -> None:
    """Claim a file's room, so that a full disk shows on one rank and not inside MPI-IO."""
    if hasattr(os, "posix_fallocate"):
        with open(path, "r+b") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS):
                    raise


def _share(spans: Sequence[Span], team: Team) -> Iterator[tuple[int, int, bytes]]:
    """This rank's pieces of the spans: which span, where in it, and the bytes."""
    dealt = 0
    for number, span in enumerate(spans):
        starts = range(0, span.size, PIECE)
        if mine := starts[(team.rank - dealt) % team.size :: team.size]:
            with open(span.path, "rb") as file:
                for start in mine:
                    file.seek(span.offset + start)
                    yield number, start, file.read(min(PIECE, span.size - start))
        dealt += len(starts)


def copy_into(path: Path, copies: Sequence[tuple[Span, int]], team: Team) -> None:
    """Copy each span to its offset in an existing file, sharing the work. Collective."""
    if copies:
        with team.together(), writing(path), SharedFile(path, team) as file:
            for number, start, data in _share([span for span, _ in copies], team):
                file.write_at(copies[number][1] + start, data)


def _checksums(spans: Sequence[Span], team: Team) -> NDArray[np.int64]:
    """Sums of the pieces' CRCs, each seeded by its place, so any team gets the same."""
    sums = np.zeros(len(spans), np.int64)
    with team.together():
        try:
            for number, start, data in _share(spans, team):
                sums[number] += zlib.crc32(data, start // PIECE + 1)
        except OSError as error:
            raise HpcsimError(f"cannot read {error.filename}: {error.strerror}") from None
    team.reduce(sums)
    return sums


def seal(draft: Path, path: Path, team: Team) -> None:
    """Append a checksum of the whole file, which HDF5 ignores, and commit it. Collective."""
    size = team.on_first(lambda: draft.stat().st_size)
    checksum = _checksums([Span(draft, 0, size)], team)[0]

    def finish() -> None:
        with writing(path):
            with open(draft, "ab") as file:
                file.write(_SEAL.pack(_MARK, size, checksum))
            commit(draft, path)

    team.on_first(finish)


def _read_seal(path: Path) -> tuple[int, int]:
    with suppress(OSError), open(path, "rb") as file:
        length = file.seek(-_SEAL.size, os.SEEK_END)
        mark, size, checksum = _SEAL.unpack(file.read())
        if mark == _MARK and size == length:
            return size, checksum
    return 0, -1


def damaged(paths: Sequence[Path], team: Team) -> list[Path]:
    """Those of the sealed files that are not as they were written. Collective."""
    seals = team.on_first(lambda: [_read_seal(path) for path in paths])
    spans = [Span(path, 0, size) for path, (size, _) in zip(paths, seals, strict=True)]
    found = _checksums(spans, team)
    return [path for number, path in enumerate(paths) if found[number] != seals[number][1]]
