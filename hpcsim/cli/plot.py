"""`hpcsim plot`: pictures of a results file."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from hpcsim.cli.options import Force, Results
from hpcsim.errors import InputError
from hpcsim.parallel.world import is_first


class Kind(StrEnum):
    OVERVIEW = "overview"
    DENSITY = "density"
    PHASE = "phase"
    SNAPSHOTS = "snapshots"
    SPACE_TIME = "space-time"
    ANIMATION = "animation"


def command(
    results: Results,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .png, .pdf, .svg or .gif. Default: beside the results."),
    ] = None,
    kind: Annotated[
        Kind | None,
        Option("--kind", "-k", case_sensitive=False, help="Default: overview, or a .gif's film."),
    ] = None,
    species: Annotated[
        list[str] | None, Option(metavar="NAME", help="A species or group. May be repeated.")
    ] = None,
    point: Annotated[
        list[int] | None, Option(metavar="N", help="A point of the sweep, from 0. May be repeated.")
    ] = None,
    replicate: Annotated[int | None, Option(metavar="N", help="This replicate alone.")] = None,
    time: Annotated[
        list[float] | None, Option(metavar="T", help="The snapshot nearest T. May be repeated.")
    ] = None,
    plane: Annotated[
        str | None, Option("--slice", metavar="AXIS=N", help="Where to cut 3-D, as in z=10.")
    ] = None,
    log: Annotated[bool, Option("--log", help="Logarithmic densities and counts.")] = False,
    log_time: Annotated[bool, Option("--log-time", help="Logarithmic time.")] = False,
    nullclines: Annotated[
        bool, Option("--nullclines", help="The phase plane, over the ODE's nullclines and flow.")
    ] = False,
    fps: Annotated[float, Option(help="An animation's frames per second.")] = 10,
    force: Force = False,
) -> None:
    """Draw densities, the phase plane, snapshots or an animation, from finished runs or not."""
    if not is_first():
        return
    from hpcsim.plots import results as pictures
    from hpcsim.plots import style
    from hpcsim.plots.selection import Selection
    from hpcsim.store.read import load

    if kind is None:
        is_film = output is not None and output.suffix.lower() == ".gif"
        kind = Kind.ANIMATION if is_film else Kind.PHASE if nullclines else Kind.OVERVIEW
    for flag, given, kinds in [
        ("--nullclines", nullclines, [Kind.PHASE]),
        ("--log-time", log_time, [Kind.OVERVIEW, Kind.DENSITY]),
        ("--time", time, [Kind.OVERVIEW, Kind.SNAPSHOTS]),
        ("--slice", plane, [Kind.OVERVIEW, Kind.SNAPSHOTS, Kind.ANIMATION]),
    ]:
        if given and kind not in kinds:
            raise InputError(f"{flag} goes with --kind {' or '.join(kinds)}, not {kind}")
    if not 0.1 <= fps <= 50:
        raise InputError(f"--fps {fps:g}: give a number from 0.1 to 50")

    with load(results) as data:
        film = kind is Kind.ANIMATION
        name = results.stem if kind is Kind.OVERVIEW or film else f"{results.stem}-{kind}"
        output = output or results.with_name(name + (".gif" if film else ".png"))
        style.check_target(output, ["gif"] if film else style.FORMATS)
        if output.exists() and not force:
            raise InputError(f"{output} exists; add --force to replace it, or name another with -o")
        names = [name.strip() for names in species or () for name in names.split(",")]
        selection = Selection(results, data, point or (), replicate, names)
        options = pictures.Options(time or (), plane, log, log_time, nullclines)
        if film:
            style.write_picture(output, pictures.animation(selection, options, fps))
        else:
            style.save(getattr(pictures, kind.name.lower())(selection, options), output)
    print(f"wrote {output}")
