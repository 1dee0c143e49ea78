"""One file that all ranks of a team write at once, through MPI-IO."""

import errno
import fcntl
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.team import Team


def has_locks(path: Path) -> bool:
    """Whether a file's bytes can be locked. Where they cannot, MPI-IO may abort the job."""
    with open(path, "r+b") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
        except OSError:
            return False
    return True


def strides_of(shape: Sequence[int], itemsize: int) -> list[int]:
    return [math.prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape))]


class SharedFile:
    """Writes into an existing file, and syncs it on leaving the `with` block.

    A failure is kept until then, so that no rank drops out of a collective call. Not every library
    reports one, so read back what was written.
    """

    def __init__(self, path: Path, team: Team) -> None:
        from mpi4py import MPI

        self._failure: OSError | None = None
        with self._noting_failure(), mpi_name(path) as name:
            self._handle = MPI.File.Open(team.comm, name, MPI.MODE_WRONLY)
        if self._failure is not None:  # opening fails on all ranks alike
            raise self._failure

    def __enter__(self) -> "SharedFile":
        return self

    def __exit__(self, *_: object) -> None:
        with self._noting_failure():
            self._handle.Sync()
        with self._noting_failure():
            self._handle.Close()
        if self._failure is not None:
            raise self._failure

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failure = self._failure or error
        except RuntimeError as error:  # MPI.Exception, whose last line has the cause
            cause = str(error).strip().splitlines()[-1]
            self._failure = self._failure or OSError(errno.EIO, cause)

    def write_box(
        self, offset: int, shape: Sequence[int], corner: Sequence[int], values: NDArray[Any]
    ) -> None:
        """Write a box, which may be empty, into the C-ordered array at `offset`. Collective."""
        from mpi4py import MPI

        strides = strides_of(shape, values.itemsize)
        offset += sum(place * stride for place, stride in zip(corner, strides, strict=True))
        data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        # Strides in bytes, unlike a subarray's sizes, may pass 2^31 in any MPI.
        types = [MPI.BYTE.Create_contiguous(values.shape[-1] * values.itemsize if data.size else 1)]
        if data.size:
            for count, stride in zip(values.shape[-2::-1], strides[-2::-1], strict=True):
                types.append(types[-1].Create_hvector(count, 1, stride))
        with self._noting_failure():
            self._handle.Set_view(offset, MPI.BYTE, types[-1].Commit())
            status = MPI.Status()
            self._handle.Write_all([data, MPI.BYTE], status)
            if data.size and (count := status.Get_count(MPI.BYTE)) < data.size:
                raise OSError(errno.EIO, f"MPI wrote {count} of {data.size} bytes")
        for datatype in types:
            datatype.Free()


@contextmanager
def mpi_name(path: Path) -> Iterator[str]:
    """A name under which MPI-IO can open a file.

    MPICH takes what precedes a colon for a file system's name, and Open MPI has short buffers for
    names. Such a file is opened from within its folder.
    """
    if ":" not in str(path) and len(os.fsencode(path)) < 200 and str(path).isascii():
        yield str(path)
    else:
        with chdir(path.parent):
            yield path.name
