"""Generates a kernel's functions and tables for the gates of a process that is thinned."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcsim.engines.codegen import Function, Inputs, function_source
from hpcsim.engines.gates.layout import Gates
from hpcsim.expressions.enclosure import formula_ends
from hpcsim.expressions.source import Statements, indented
from hpcsim.expressions.tree import Expr, Live, Parameter, parameters, readings
from hpcsim.process.bounds import Bounds, live_ranges
from hpcsim.process.process import Channel, Process
from hpcsim.spec.run import Run


def gate_source(
    process: Process,
    inputs: Inputs,
    form: Callable[[Channel, Expr], Expr] | None = None,
    columns: Sequence[Sequence[int]] = (),
) -> str:
    """Write `gate(number, n, p, m)`. `n` holds the site's counts, or the sums `form` reads."""
    lines = ["near = n"]
    for number, gate in enumerate(process.gates, start=1):
        code = Function(inputs, columns)
        value = code.value((form or process.in_counts)(process.gated_by(number), gate))
        lines += [f"if number == {number}:", *indented(code.returning(value))]
    return function_source("gate(number, n, p, m)", [*lines, "return 1.0"]) if process.gates else ""


def range_source(process: Process, inputs: Inputs) -> str:
    """Write `gate_ranges(low, high, p, out)`, which bounds the gates over ranges of t and means."""

    def read(node: Expr) -> str | None:
        if isinstance(node, Parameter) and node.name.startswith("="):
            return node.name[1:]
        known = all(name in process.values for name in parameters(node))
        return inputs.constant(node) if known else None

    def ends(one: Expr) -> tuple[Expr, Expr] | None:
        if not isinstance(one, Live):
            return None
        place = process.live.index(one)
        return Parameter(f"=low[{place}]"), Parameter(f"=high[{place}]")

    def keep(end: Expr) -> Expr:
        return Parameter(f"={code.value(end)}")

    code, bounds = Statements(read), Bounds(process)
    for number, gate in enumerate(process.gates, start=1):
        low = high = "nan"
        if not (readings(gate) or process.reads_map(gate)):
            survey = bounds.survey(process.gated_by(number))
            low, high = map(code.value, formula_ends(gate, ends, keep, survey))
        code.lines.append(f"out[{2 * number}], out[{2 * number + 1}] = {low}, {high}")
    return function_source("gate_ranges(low, high, p, out)", code.lines) if code.lines else ""


def gate_constants(run: Run, process: Process) -> dict[str, Any]:
    return {
        "GATES": len(process.gates),
        "LIVE": len(process.live),
        "TIME_ALONE": len(process.live) < 2,
        "FOLLOWED": len(process.means) * (run.refresh is None),
        # The serial kernel meets the forced values in order, and needs no search.
        "LOOKED_UP": len(process.forcing) * (run.method == "split"),
    }


def make_gates(run: Run, process: Process, owners: Sequence[Channel | None], net: Any) -> Gates:
    """`owners[outcome]` is a channel or None, and `net[outcome, species]` the change in totals."""
    members = process.membership([one.species for one in process.means])
    ranges, slots = live_ranges(process) | dict(run.ranges), 2 * len(process.gates) + 2
    return Gates(
        numbers=np.array([one.gate if one else 0 for one in owners], np.int32),
        origin=np.array([run.origin]),
        members=members,
        bands=np.array([ranges[one.name] for one in process.means], float),
        stride=int(np.abs(net @ members.T.astype(int)).max(initial=1)),
        limits=np.zeros(slots, np.int64),
        brackets=np.ones(slots),
        during=np.array([0.0, -1.0, 0.01]),
        forcing=np.zeros(0),
        rows=0,
        blamed=np.zeros(1, np.int64),
    )
