"""Benchmark rows as text, JSON, a Markdown table and a plot."""

import dataclasses
import json
import os
import platform
import re
from importlib import metadata
from pathlib import Path

from hpcsim.plots import style


def _value(row):
    return f"{row.value:,.0f} {row.unit}" if row.value >= 1000 else f"{row.value:.3g} {row.unit}"


def _target(row):
    if row.at_least is not None:
        return f"at least {row.at_least:g}"
    return "" if row.at_most is None else f"at most {row.at_most:g}"


def line(row):
    text = f"{row.work}: {_value(row)}"
    if row.verdict:
        text += f"  [{_target(row) or 'no target'}: {row.verdict}]"
    return f"{text}\n    {row.detail}" if row.detail else text


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {d.name.lower().replace("_", "-"): d.version for d in metadata.distributions()}
    wanted = ("hpcsim", "numpy", "numba", "mpich", "ecell4-base", "rebop", "py-pde")
    return {
        "processor": model[1] if model else platform.machine(),
        "cores": os.cpu_count(),
        "load": round(os.getloadavg()[1], 1),
        "python": platform.python_version(),
        **{name: installed[name] for name in wanted if name in installed},
    }


def table(rows):
    lines = ["| work | measured | target | | medians |", "| --- | --- | --- | --- | --- |"]
    lines += [f"| {r.work} | {_value(r)} | {_target(r)} | {r.verdict} | {r.detail} |" for r in rows]
    return "\n".join(lines)


def plot(rows):
    """Each figure that has a target, as a multiple of it: right of the line is better."""
    figure, (axes,) = style.new_figure(panel=(10, 1 + 0.27 * len(rows)))
    for place, row in enumerate(rows):
        margin = row.value / row.at_least if row.at_least else row.at_most / max(row.value, 1e-3)
        colour = style.PALETTE[1 if row.verdict == "met" else 0]
        axes.plot([1, margin], [place, place], color=colour, marker="o", markevery=[1])
        label = f"{_value(row)} ({_target(row)})"
        axes.text(1.02, place, label, transform=axes.get_yaxis_transform(), va="center", size=8)
    axes.axvline(1, color=style.GREY, linewidth=1)
    axes.set_yticks(range(len(rows)), [style.plain(row.work) for row in rows], fontsize=8)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel="times better than the target")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    return figure


def _jsonable(value):
    return dataclasses.asdict(value) if dataclasses.is_dataclass(value) else value.tolist()


def write(named_rows, notes, stem, quick):
    """Write STEM.json, STEM.md and, if any row has a target, STEM.png."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    rows, where = [row for _, row in named_rows], machine()
    if quick:
        notes = ["A quick run: sizes are reduced, and the targets do not apply.", *notes]
    records = [{"benchmark": n, "verdict": r.verdict, **vars(r)} for n, r in named_rows]
    document = {"machine": where, "quick": quick, "notes": notes, "rows": records}
    paths = [stem.with_suffix(".json"), stem.with_suffix(".md")]
    paths[0].write_text(json.dumps(document, indent=1, default=_jsonable))
    footer = ", ".join(f"{key} {value}" for key, value in where.items())
    paths[1].write_text("\n\n".join([table(rows), *notes, footer]) + "\n")
    if judged := [row for row in rows if _target(row)]:
        paths.append(style.save(plot(judged), stem.with_suffix(".png")))
    return paths
