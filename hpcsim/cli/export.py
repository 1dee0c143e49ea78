"""`hpcsim export`"""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hpcsim.cli.options import Force, Results, warn
from hpcsim.errors import InputError
from hpcsim.parallel.team import ALONE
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
    from hpcsim.store import disk, results, tidy

    with results.Results(path) as found:
        if not found.complete:
            warn(f"{path} is unfinished; this is what it has so far")
        if output is None or str(output) == "-":
            tidy.write_csv(found, sys.stdout, per_run=table == Table.runs)
            return
        target = disk.check_target(output)
        if target.exists() and target.samefile(path):
            raise InputError(f"{output} is the results file itself. Choose another output")
        if target.exists() and not force:
            raise InputError(f"{output} exists. Add --force to replace it, or choose another name")
        draft = target.with_name(f".hpcsim-{os.getpid()}.csv")
        with disk.writing(output), disk.drafting(draft, ALONE):
            with open(draft, "w", encoding="utf-8", newline="") as stream:
                rows = tidy.write_csv(found, stream, per_run=table == Table.runs)
            disk.commit(draft, target)
    print(f"Wrote {output}: {rows:,} rows")
