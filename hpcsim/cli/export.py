"""`hpcsim export`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.options import Force, Results, warn
from hpcsim.parallel.world import is_first


class Table(StrEnum):
    density = "density"
    runs = "runs"


def command(
    path: Results,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.csv", help="Default: standard output."),
    ] = None,
    table: Annotated[
        Table, typer.Option(help="Densities over time, or how each run ended.")
    ] = Table.density,
    force: Force = False,
) -> None:
    """Write results as tidy CSV."""
    if not is_first():
        return
    from hpcsim.store.tidy import export_csv

    output = None if str(output) == "-" else output
    rows = export_csv(path, output, per_run=table == Table.runs, force=force, warn=warn)
    if output is not None:
        print(f"Wrote {output}: {rows:,} rows")
