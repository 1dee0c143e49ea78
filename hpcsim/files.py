"""`hpcsim.merge` and `hpcsim.export`. Under MPI all ranks call them, and one does the work."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from hpcsim.campaign.merge import merge_shards
from hpcsim.errors import InputError
from hpcsim.parallel.world import world
from hpcsim.store.tidy import export_csv
from hpcsim.types import FilePath

if TYPE_CHECKING:
    import xarray


def _path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name}: give a file's path, not a {type(value).__name__}")
    return Path(value).expanduser()


def merge(
    shards: Iterable[FilePath], output: FilePath, *, force: bool = False, partial: bool = False
) -> "xarray.Dataset":
    """Join the shards of a job array into the file `output`, and open it as `load` does.

    `partial` accepts missing and unfinished shards.
    """
    from hpcsim.store.read import load

    given = [shards] if isinstance(shards, str | os.PathLike) else shards
    paths, target = [_path("shards", shard) for shard in given], _path("output", output)
    if not paths:
        raise InputError("shards: there are none. Give the results file of each")
    team = world()
    team.on_first(
        lambda: merge_shards(paths, target, force=force, partial=partial, warn=warnings.warn)
    )
    dataset = load(target)
    team.wait()  # every rank has it open before any can replace it
    return dataset


def export(
    results: FilePath,
    output: FilePath,
    *,
    table: Literal["density", "runs"] = "density",
    force: bool = False,
) -> int:
    """Write a results file as tidy CSV, and return the number of rows.

    The `table` is the densities over time, or how each run ended.
    """
    if table not in ("density", "runs"):
        raise InputError(f'table={table!r}: give "density" or "runs"')
    path, target = _path("results", results), _path("output", output)
    return world().on_first(
        lambda: export_csv(path, target, per_run=table == "runs", force=force, warn=warnings.warn)
    )
