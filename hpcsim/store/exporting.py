"""Writes a file for another program, whole or not at all."""

import os
import re
import secrets
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import psutil
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.messages import option
from hpcsim.parallel.team import ALONE
from hpcsim.store import disk
from hpcsim.store.checked import Claims, NewFile, new_file
from hpcsim.store.header import LIBVER

# A draft is named after the machine and the process that write it. Earlier releases gave neither.
_DRAFT = re.compile(r"\.hpcsim-(?:([0-9a-f]{8})-([0-9]{1,9})-)?[0-9a-f]{16}(?:\.[^.]*)?")
_STALE_SECONDS = 24 * 3600  # no export leaves its draft untouched for so long


def _machine() -> str:
    return f"{zlib.crc32(os.fsencode(os.uname().nodename)):08x}"


def _remove_abandoned_drafts(folder: Path) -> None:
    """Those of exports that were killed. Of another machine's, only the age can tell."""
    for path in folder.glob(".hpcsim-*"):
        if match := _DRAFT.fullmatch(path.name):
            with suppress(OSError):
                if match[1] == _machine():
                    abandoned = not psutil.pid_exists(int(match[2]))
                else:
                    abandoned = time.time() - path.stat().st_mtime > _STALE_SECONDS
                if abandoned:
                    path.unlink()


@contextmanager
def exporting(output: Path, results: Path, force: bool) -> Iterator[NewFile]:
    target = disk.check_target(output)
    if target.exists() and target.samefile(results):
        raise InputError(f"{output} is the results file itself. Choose another output")
    if target.exists() and not force:
        raise InputError(
            f"{output} exists. Add {option('force', True)} to replace it, or choose another name"
        )
    _remove_abandoned_drafts(target.parent)
    name = f".hpcsim-{_machine()}-{os.getpid()}-{secrets.token_hex(8)}{target.suffix}"
    draft, claims = target.with_name(name), Claims()
    with disk.writing(output), disk.drafting(draft, ALONE):
        with new_file(draft, claims) as raw:
            yield raw
        claims.check(draft)
        disk.commit(draft, target)


def write_arrays(
    raw: NewFile, shape: tuple[int, ...], parts: Iterable[tuple[str, Any, NDArray[Any]]]
) -> None:
    """As plain HDF5, from each one's name, a box and the values there."""
    with h5py.File(raw, "w", libver=LIBVER) as file:
        for name, box, values in parts:
            filters = {"compression": "gzip", "compression_opts": 1}
            file.require_dataset(name, shape, values.dtype, **filters)[box] = values
