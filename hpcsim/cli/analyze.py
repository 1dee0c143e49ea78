"""`hpcsim analyze`: estimates with errors from a results file, as a table and a figure."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Option, Typer

import hpcsim
from hpcsim.cli.options import AsJson, Force, Point, Replicate, Results, Times
from hpcsim.cli.report import AsCsv, NoFigure, Partial, Picture, Report, names_in, print_rows
from hpcsim.errors import InputError
from hpcsim.parallel.world import is_first

app = Typer(
    add_completion=False,
    rich_markup_mode=None,
    help="Estimate persistence, finite-size scaling, spatial pattern and cycles from results.",
    context_settings={"help_option_names": ["-h", "--help"]},
)
Transient = Annotated[
    float | None, Option(metavar="T", help="Leave out times before T. Default: found.")
]
OneSpecies = Annotated[str | None, Option(metavar="NAME", help="Default: the first.")]
_SPATIAL = ("summary", "distances", "structure", "counts")


def _table(*names: str) -> Any:
    return Option(metavar="NAME", help=f"Print this table alone: {', '.join(names)}.")


def _check_table(table: str | None, names: Sequence[str]) -> str:
    if table not in (None, *names):
        raise InputError(f"--table {table}: the tables here are {', '.join(names)}")
    return table or names[0]


def _text(table: str | None, rows: Sequence[Any], everything: Callable[[], None]) -> Any:
    if table is None:
        return everything
    return lambda: print_rows(rows) if rows else print(f"The table of {table} is empty.")


def _beside(results: Path, kind: str) -> Path:
    return results.expanduser().with_name(f"{results.stem}-{kind}.png")


@app.command()
def persistence(
    results: Results,
    species: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Time the loss of this species. Default: the first loss."),
    ] = None,
    against: Annotated[
        list[str] | None,
        Option(metavar="KEY", help="Draw lifetime against this swept key. Give two for a map."),
    ] = None,
    size: Annotated[
        str | None,
        Option(metavar="KEY", help="The swept key for growth laws. Default: space.shape."),
    ] = None,
    partial: Partial = False,
    table: Annotated[str | None, _table("points", "curves", "growth")] = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    output: Picture = None,
    no_figure: NoFigure = False,
    force: Force = False,
) -> None:
    """Survival curves, lifetimes, who is lost first, and how lifetime grows with size."""
    if not is_first():
        return
    from hpcsim.analyses.points import against_keys
    from hpcsim.cli import analysis_tables as tables

    report = Report(as_json, as_csv, output, force)
    chosen = _check_table(table, ["points", "curves", "growth"])
    points: Any = hpcsim.persistence(results, names_in(species), size=size, partial=partial)
    keys = against_keys(names_in(against), points[0], results)
    rows = tables.persistence_table(points, chosen)
    text = _text(table, rows, lambda: tables.print_persistence(points))
    report.print(points, rows, text, tables.persistence_notes(points))
    if not no_figure:
        report.draw(points, _beside(results, "persistence"), against=keys)


@app.command()
def scaling(
    results: Results,
    species: Annotated[
        str | None, Option(metavar="NAME", help="Default: the first that can be lost.")
    ] = None,
    against: Annotated[
        str | None, Option(metavar="KEY", help="The swept key that tunes the transition.")
    ] = None,
    transient: Transient = None,
    centre: Annotated[
        float, Option("--centre", "--center", help="The order parameter is |density - centre|.")
    ] = 0.0,
    dynamic: Annotated[
        bool, Option("--dynamic", help="Decay and spreading exponents, from local slopes.")
    ] = False,
    partial: Partial = False,
    table: Annotated[
        str | None, _table("points", "variance", "crossings", "critical", "slopes")
    ] = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    output: Picture = None,
    no_figure: NoFigure = False,
    force: Force = False,
) -> None:
    """Moments against size, crossings, the critical point, exponents and data collapse."""
    if not is_first():
        return
    from hpcsim.cli import analysis_tables as tables

    report = Report(as_json, as_csv, output, force)
    others = ["slopes"] if dynamic else ["variance", "crossings"]
    chosen = _check_table(table, ["points", *others, "critical"])
    result: Any = hpcsim.scaling(
        results,
        species,
        against=against,
        transient=transient,
        centre=centre,
        dynamic=dynamic,
        partial=partial,
    )
    rows = tables.scaling_table(result, chosen)
    text = _text(table, rows, lambda: tables.print_scaling(result))
    report.print(result, rows, text, tables.scaling_notes(result))
    if not no_figure:
        report.draw(result, _beside(results, "dynamics" if dynamic else "scaling"))


@app.command()
def spatial(
    results: Results,
    species: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="One or two. The structure factor is of the first."),
    ] = None,
    point: Point = None,
    replicate: Replicate = None,
    time: Times = None,
    max_distance: Annotated[float, Option(metavar="SITES", help="The largest distance.")] = 50,
    pairs: Annotated[
        int | None, Option(metavar="N", help="Sample N pairs for each tau. Default: use all.")
    ] = None,
    front: Annotated[
        str | None, Option(metavar="NAME", help="Measure the speed of this species' front.")
    ] = None,
    transient: Annotated[
        float | None, Option(metavar="T", help="Time the front from T. Default: half way.")
    ] = None,
    partial: Partial = False,
    table: Annotated[str | None, _table(*_SPATIAL)] = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    output: Picture = None,
    no_figure: NoFigure = False,
    force: Force = False,
) -> None:
    """Association and pair correlation by distance, the structure factor, and front speed."""
    if not is_first():
        return
    from hpcsim.cli import pattern_tables as tables

    report = Report(as_json, as_csv, output, force)
    chosen = _check_table(table, ["summary"] if front else _SPATIAL)
    result: Any = hpcsim.spatial(
        results,
        names_in(species),
        point=point,
        replicate=replicate,
        times=time,
        max_distance=max_distance,
        pairs=pairs,
        front=front,
        transient=transient,
        partial=partial,
    )
    rows = tables.spatial_table(result, chosen)
    text = _text(table, rows, lambda: tables.print_spatial(result))
    if table == "counts" and result["patterns"]:
        if not rows:
            raise InputError(f"{results}: only particles have counts per site to tabulate")
        text = functools.partial(tables.print_joint_counts, result)
    report.print(result, rows, text, result["notes"])
    if not no_figure:
        report.draw(result, _beside(results, "spatial"))


@app.command()
def patches(
    results: Results,
    species: OneSpecies = None,
    point: Point = None,
    replicate: Replicate = None,
    time: Times = None,
    above: Annotated[
        float | None, Option(metavar="X", help="A site belongs if it holds more. Default: 0.")
    ] = None,
    min_size: Annotated[
        int | None, Option(metavar="SITES", help="Fit laws from this size. Default: found.")
    ] = None,
    partial: Partial = False,
    table: Annotated[str | None, _table("summary", "sizes", "fits")] = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    output: Picture = None,
    no_figure: NoFigure = False,
    force: Force = False,
) -> None:
    """The sizes of connected patches, whether one spans, and the law that their sizes follow."""
    if not is_first():
        return
    from hpcsim.cli import pattern_tables as tables

    report = Report(as_json, as_csv, output, force)
    chosen = _check_table(table, ["summary", "sizes", "fits"])
    result: Any = hpcsim.patches(
        results,
        species,
        point=point,
        replicate=replicate,
        times=time,
        above=above,
        min_size=min_size,
        partial=partial,
    )
    rows = tables.patches_table(result, chosen)
    text = _text(table, rows, lambda: tables.print_patches(result))
    report.print(result, rows, text, result["notes"])
    if not no_figure:
        report.draw(result, _beside(results, "patches"))


@app.command()
def cycles(
    results: Results,
    species: OneSpecies = None,
    transient: Transient = None,
    partial: Partial = False,
    table: Annotated[str | None, _table("summary", "spectrum")] = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    output: Picture = None,
    no_figure: NoFigure = False,
    force: Force = False,
) -> None:
    """The power spectrum of a density, and the period of any cycle in it."""
    if not is_first():
        return
    from hpcsim.cli import pattern_tables as tables

    report = Report(as_json, as_csv, output, force)
    chosen = _check_table(table, ["summary", "spectrum"])
    result: Any = hpcsim.cycles(results, species, transient=transient, partial=partial)
    rows = tables.cycles_table(result, chosen)
    text = _text(table, rows, lambda: tables.print_cycles(result))
    report.print(result, rows, text, result["notes"])
    if not no_figure:
        report.draw(result, _beside(results, "cycles"))
