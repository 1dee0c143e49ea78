"""Picks the engine for a run. Each is imported late, so a run loads only its own."""

from importlib import import_module
from typing import Any

from hpcsim.engines.base import Engine
from hpcsim.engines.first_rank import OnFirstRank
from hpcsim.engines.memory import require_memory
from hpcsim.parallel.team import ALONE, Team
from hpcsim.spec.run import Run


def _engine_class(run: Run) -> Any:
    kind = run.model.kind
    if run.approach in ("ode", "poisson-ode"):
        folder, name = "ode", "OdeEngine"
    elif run.approach in ("pde", "poisson-pde"):
        folder, name = "pde", "PdeEngine"
    elif run.approach == "patch" and kind != "particles":
        folder, name = "well_mixed", "WellMixedEngine"
    elif kind == "automaton":
        folder, name = "automaton", "AutomatonEngine"
    elif run.method == "serial":
        folder, name = "serial", "SerialEngine"
    else:
        folder, name = "split", "SplitEngine"
    return getattr(import_module(f"hpcsim.engines.{folder}.engine"), name)


def make_engine(run: Run, team: Team = ALONE) -> Engine:
    """Compile and allocate for `run`. Collective."""
    require_memory(run, team, memory_needed(run, team.size))
    engine = _engine_class(run)
    if run.method != "serial":
        return engine(run, team)
    return engine(run) if team.size == 1 else OnFirstRank(run, team, engine)


def memory_needed(run: Run, ranks: int = 1) -> int:
    """About how many bytes the busiest of `ranks` ranks needs. Allocates and compiles nothing."""
    return int(_engine_class(run).memory_needed(run, ranks))
