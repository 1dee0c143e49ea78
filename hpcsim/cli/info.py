"""`hpcsim info`"""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from hpcsim.campaign.progress import duration
from hpcsim.cli.options import AsJson, Results, print_json, print_table
from hpcsim.parallel.world import is_first
from hpcsim.spec.describe import counted


def _recorded(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if facts["records"]:
        yield "records", ", ".join(facts["records"])
    if facts["zones"]:
        yield "zones", f"{facts['zones']:,}"
    over = f", over {counted(facts['mapped_runs'], 'run')}" + " so far" * (not facts["complete"])
    if times := [f"{time:g}" for time in facts["occupancy"]]:
        listed = f"{len(times):,} times from {times[0]} to {times[-1]}"
        yield "occupancy", f"at {listed if len(times) > 6 else 't = ' + ', '.join(times)}{over}"
    if facts["arrival"]:
        yield "arrival", f"of {', '.join(facts['arrival'])}{over}"


def _lines(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from hpcsim.store.summary import statuses_in_words, trigger_in_words

    shape = " x ".join(map(str, facts["shape"] or ()))
    shape += " nodes" * bool(shape and facts["network"])
    parts = (facts["kind"], facts["approach"], shape, f"until {facts['until']:g}")
    yield "model", f"{facts['source']}: " + ", ".join(filter(None, parts))
    if facts["network"]:
        swept = any(key.startswith("space") for key in facts["swept"])
        lines = ["At the first point:"] * swept + facts["network"]["description"]
        yield from zip(["network", *[""] * len(lines)], lines, strict=False)
    if facts["methods"]:
        yield "method", " and ".join(facts["methods"])
    if facts["seed"] is not None:
        yield "seed", str(facts["seed"])
    size = f"{counted(facts['points'], 'point')} x {counted(facts['replicates'], 'replicate')}"
    yield "campaign", size + (f", shard {facts['shard']}" if facts["shard"] else "")
    grid = facts["swept"][: facts["swept"].index("draw") if facts["draws"] else None]
    if grid:
        yield "swept", ", ".join(grid)
    if facts["draws"]:
        yield "draws", f"{facts['draws']:,} of {', '.join(facts['swept'][len(grid) + 1 :])}"
    if facts["stop_when"]:
        yield "stop when", str(facts["stop_when"])
    yield "runs", statuses_in_words(facts["status"])
    for row in facts["triggers"]:
        yield "trigger", trigger_in_words(row)
    state = f"{facts['finished']:,} of {counted(facts['runs'], 'run')} finished"
    if facts["runs"] == 1:
        state = f"saved up to time {facts['latest_time']:g}"
    yield "state", "complete" if facts["complete"] else f"unfinished: {state}"
    yield "snapshots", f"{facts['snapshots']:,}"
    if facts["traits"]:
        yield "traits", ", ".join(facts["traits"])
    yield from _recorded(facts)
    if facts["maps"]:
        yield "maps", ", ".join(facts["maps"])
    yield "work", f"{counted(facts['events'], 'event')} in {duration(facts['seconds'])}"
    if facts["events_per_second"]:
        speed = f"{facts['events_per_second']:.3g} events per second"
        if facts["events_per_core_second"] != facts["events_per_second"]:
            speed += f", {facts['events_per_core_second']:.3g} on each rank"
        yield "speed", speed
    yield "ranks", str(facts["ranks"])
    if facts["windows"]:  # only the split method has them
        yield "overlap overhead", f"{facts['overlap_overhead'] or 0:.1%}"
        yield "retries", f"{facts['retries']:,} in {counted(facts['windows'], 'window')}"
    if facts["load_imbalance"] is not None:
        yield "load imbalance", f"{facts['load_imbalance']:.1%}"
    yield "written by", f"hpcsim {facts['versions']['hpcsim']}"


def command(
    path: Results,
    as_json: AsJson = False,
    run_file: Annotated[
        bool, typer.Option("--run-file", help="Print the resolved run file instead.")
    ] = False,
) -> None:
    """Summarise results, finished or not."""
    if not is_first():
        return
    from hpcsim.store.fits import fit_in
    from hpcsim.store.header import run_file_text
    from hpcsim.store.migration import stored_document
    from hpcsim.store.results import look_at
    from hpcsim.store.summary import summarise

    if fit := fit_in(path.expanduser()):
        from hpcsim.cli.fit import print_stored

        print_stored(fit, as_json, run_file)
        return
    if run_file:
        document = look_at(path, lambda results: stored_document(results.file.attrs))
        print(run_file_text(document), end="")
        return
    facts = look_at(path, summarise)
    if as_json:
        print_json(facts)
        return
    for label, text in _lines(facts):
        print(f"{label:<18}{text}")
    print()
    rows = ((name, *values.values()) for name, values in facts["species"].items())
    last = "last" if facts["runs"] == 1 else "mean last"
    print_table(("species", f"{last} density", "runs extinct"), rows)
    if facts["records"]:
        print()
        rows = ((name, *values.values()) for name, values in facts["records"].items())
        print_table(("record", f"{last} value"), rows)
