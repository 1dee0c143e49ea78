"""`hpcsim models`: list the built-in models, or print one."""

import tomllib
from typing import Annotated

import typer

from hpcsim import catalog
from hpcsim.cli.options import AsJson, print_json, print_table
from hpcsim.parallel.world import is_first


def command(
    name: Annotated[str | None, typer.Argument(help="The model to print.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the built-in models, or print one to copy: hpcsim models sir > my.toml"""
    text = catalog.text(name) if name else None
    if not is_first():
        return
    if text and as_json:
        print_json(tomllib.loads(text))
    elif text:
        print(text, end="")
    else:
        header = ("name", "kind", "summary")
        rows = [
            (name, tomllib.loads(catalog.text(name))["model"]["kind"], catalog.summary(name))
            for name in catalog.names()
        ]
        if as_json:
            print_json([dict(zip(header, row, strict=True)) for row in rows])
        else:
            print_table(header, rows)
