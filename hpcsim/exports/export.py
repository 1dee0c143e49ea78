"""`hpcsim.export`. Under MPI all ranks call it, and one does the work."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from hpcsim.errors import InputError
from hpcsim.files import as_path
from hpcsim.messages import option
from hpcsim.parallel.world import world
from hpcsim.store.tidy import export_csv
from hpcsim.types import FilePath

GEOTIFF, XDMF = (".tif", ".tiff"), (".xdmf", ".xmf")


def export(
    results: FilePath,
    output: FilePath,
    *,
    table: Literal["density", "runs"] = "density",
    occupancy: bool = False,
    species: str | Sequence[str] | None = None,
    point: int | None = None,
    replicate: int | None = None,
    times: Sequence[float] | None = None,
    force: bool = False,
) -> int:
    """Write a results file for other programs, and return the number of rows or layers.

    An `output` that ends in .tif is a GeoTIFF of one run's snapshots, and one in .xdmf is for
    ParaView. With `occupancy` they hold each site's chance of being occupied, over the replicates.

    Any other is tidy CSV. Its `table` is the densities over time, or how each run ended.
    """
    if table not in ("density", "runs"):
        raise InputError(f'table={table!r}: give "density" or "runs"')
    path, target = as_path("results", results), as_path("output", output)
    choice = {
        "occupancy": occupancy,
        "species": [species] if isinstance(species, str) else species,
        "point": point,
        "replicate": replicate,
        "times": times,
    }
    return world().on_first(lambda: write(path, target, table, choice, force, warnings.warn))


def holds_layers(output: Path | None) -> bool:
    return output is not None and output.suffix.lower() in GEOTIFF + XDMF


def write(
    path: Path,
    output: Path | None,
    table: str,
    choice: dict[str, Any],
    force: bool,
    warn: Callable[[str], None],
) -> int:
    """`choice` has the arguments that choose snapshots. With no `output`, CSV is printed."""
    if output is None or not holds_layers(output):
        for name, value in choice.items():
            if value is not None and value is not False and value != []:
                raise InputError(
                    f"{option(name, flag='--time' if name == 'times' else None)} is for "
                    "snapshots. Name an output that ends in .tif or .xdmf"
                )
        return export_csv(path, output, per_run=table == "runs", force=force, warn=warn)
    if table != "density":
        raise InputError(f"{option('table')} is for CSV, and {output} would hold snapshots")
    from hpcsim.exports.geotiff import write_geotiff
    from hpcsim.exports.layers import Layers
    from hpcsim.exports.xdmf import write_xdmf

    writer = write_geotiff if output.suffix.lower() in GEOTIFF else write_xdmf
    layers = Layers(path, warn=warn, **choice)
    writer(layers, output, force)
    return len(layers.times) * len(layers.names)
