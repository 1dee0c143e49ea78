"""Claims 4.1 and 4.4: from an uneven start, fast particles follow Eqs. (4) and (5)."""

import tomllib
from typing import Any

import numpy as np
import xarray
from _figures import MARKERS, bars, legend_above, margin, panels
from _hawk_dove import SPECIES
from _paper import snapshots
from _verdicts import every, within
from matplotlib.ticker import NullLocator

from _durrett import paper
from hpcsim import GREY, PALETTE, Estimate, mean_of

UNITS = 12  # from the middle of the strip to its end, in the paper's unit of length
MARGIN = 0.1  # of each species' peak in the equation
#: For each run file: its claim, its equation, the rows of its strip and its runs by default.
CASES = {"waves": ("4.1", "Eq. (4)", 32, 16), "waves-no-self": ("4.4", "Eq. (5)", 256, 64)}
EQUATIONS = {
    "poisson-pde": {"color": "k", "ls": "-", "label": "the limit"},
    "pde": {"color": GREY, "ls": "--", "label": "the usual PDE"},
}


def strip(mu: int, rows: int) -> dict[str, Any]:
    return {"parameters.mu": mu, "space.shape": [rows, UNITS * round(mu**0.5)]}


def profiles(data: xarray.Dataset) -> np.ndarray:
    """The last densities by run, species and distance from the middle of the strip."""
    ends = np.array([snapshots(data, 0, r)[-1].values.mean(1) for r in data.replicate.values])
    left, right = np.split(ends, 2, axis=-1)
    return (left[..., ::-1] + right) / 2


def by_unit(profile: np.ndarray) -> np.ndarray:
    return profile.reshape(*profile.shape[:-1], UNITS, -1).mean(axis=-1)


def gaps(runs: np.ndarray, curves: np.ndarray) -> list[Estimate]:
    """For each species and unit of length, as a share of that species' peak."""
    shares = (by_unit(runs) - by_unit(curves)) / curves.max(axis=-1, keepdims=True)
    return [mean_of(one) for one in shares.reshape(len(runs), -1).T]


def widest(found: list[Estimate]) -> Estimate:
    value, se = max(found, key=lambda one: abs(one.value))[:2]
    return Estimate(abs(value), se)


def solve(job: str, approach: str) -> np.ndarray:
    # A PDE would start from one draw of the lattice, so it is given the means instead.
    initial = tomllib.loads(paper.job(job).read_text(encoding="utf-8"))["initial"]
    settings = {f"initial.{name}": one["poisson"] for name, one in initial.items()}
    once = {"run.replicates": 1}
    settings |= once | {"run.approach": approach} | strip(paper.size(4, 256, 256), 4)
    return profiles(paper.run(job, settings, quick=once))[0]


def waves() -> None:
    figure, axes = panels(2, 3)
    ticks = [4, 16, 64, 256, 1024]
    rates = paper.size([4], ticks, [4, 16, 36, 64, 144, 256, 576, 1024])
    for row, (job, (claim, name, rows, count)) in zip(
        (axes[:3], axes[3:]), CASES.items(), strict=True
    ):
        few = {"run.replicates": count}
        runs = [profiles(paper.run(job, strip(mu, rows), reduced=few)) for mu in rates]
        results = []
        for approach, style in EQUATIONS.items():
            curves = solve(job, approach)
            x = (np.arange(curves.shape[-1]) + 0.5) * UNITS / curves.shape[-1]
            for panel, curve in zip(row, curves, strict=False):
                panel.plot(x, curve, **style)
            found = [gaps(one, curves) for one in runs]
            bars(row[2], rates, list(map(widest, found)), "o", color=style["color"], ls=style["ls"])
            close = (within(one, 0, MARGIN) for one in found[-1])
            results.append(every(*close, words=str(widest(found[-1]))))
        paper.claim(
            f"From an uneven start, fast particles follow {name} (Claim {claim})",
            f"at μ = 1024, both profiles are everywhere within {MARGIN} of the equation's peak",
            results[0],
            ("the usual PDE", results[1]),
        )

        for index, species in enumerate(SPECIES):
            for i, colour, marker in zip((0, -1), (PALETTE[4], PALETTE[2]), MARKERS, strict=False):
                means = [mean_of(unit) for unit in by_unit(runs[i][:, index]).T]
                dots = {"color": colour, "label": f"particles, $\\mu$ = {rates[i]}", "zorder": 4}
                bars(
                    row[index],
                    np.arange(UNITS) + 0.5,
                    means,
                    marker,
                    mfc=colour if i else "w",
                    **dots,
                )
            row[index].set(title=name, xlabel="distance, $x$", ylim=(0, None))
            row[index].set_ylabel(f"{species}s, ${'uv'[index]}$")
        margin(row[2], 0.005, MARGIN)
        row[2].set(title=name, xscale="log", yscale="log", xlabel=r"jump rate, $\mu$")
        row[2].set_ylim(0.005, 3)
        row[2].set(ylabel="widest gap / peak", xticks=ticks, xticklabels=ticks)
        row[2].xaxis.set_minor_locator(NullLocator())
    legend_above(figure, axes[0])
    paper.save(figure, "waves")
