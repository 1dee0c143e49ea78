"""Writes a file for another program, whole or not at all."""

import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.messages import option
from hpcsim.parallel.team import ALONE
from hpcsim.store import disk
from hpcsim.store.checked import Claims, NewFile, new_file
from hpcsim.store.header import LIBVER


@contextmanager
def exporting(output: Path, results: Path, force: bool) -> Iterator[NewFile]:
    target = disk.check_target(output)
    if target.exists() and target.samefile(results):
        raise InputError(f"{output} is the results file itself. Choose another output")
    if target.exists() and not force:
        raise InputError(
            f"{output} exists. Add {option('force', True)} to replace it, or choose another name"
        )
    draft, claims = target.with_name(f".hpcsim-{secrets.token_hex(8)}{target.suffix}"), Claims()
    with disk.writing(output), disk.drafting(draft, ALONE):
        with new_file(draft, claims) as raw:
            yield raw
        claims.check(draft)
        disk.commit(draft, target)


def write_arrays(raw: NewFile, arrays: Iterable[tuple[str, NDArray[Any]]]) -> None:
    """As plain HDF5, one at a time."""
    with h5py.File(raw, "w", libver=LIBVER) as file:
        for name, values in arrays:
            file.create_dataset(name, data=values, compression="gzip", compression_opts=1)
