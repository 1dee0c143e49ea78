"""`hpcsim merge`"""

from pathlib import Path
from typing import Annotated

import typer

from hpcsim.campaign.stopping import Stopper
from hpcsim.cli.options import Force, Quiet, warn
from hpcsim.parallel.interrupts import interruptible
from hpcsim.parallel.world import is_first


def command(
    shards: Annotated[list[Path], typer.Argument(metavar="SHARD.h5...", help="One per shard.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="OUT.h5")],
    force: Force = False,
    partial: Annotated[
        bool, typer.Option("--partial", help="Accept missing and unfinished shards.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Join the shards of a job array into one file."""
    if not is_first():
        return
    with Stopper() as stopper, interruptible(stopper.after_grace()):
        from hpcsim.campaign.merge import merge_shards

        finished, runs = merge_shards(shards, output, force=force, partial=partial, warn=warn)
    if not quiet:
        rest = "" if finished == runs else f" `hpcsim run {output} --resume` does the rest."
        print(f"Wrote {output}: {finished:,} of {runs:,} runs are finished.{rest}")
