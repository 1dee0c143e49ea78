"""The border in kappa and mu at which hawks persist among Durrett and Levin's patches."""

from typing import Any

import _patch_law as law
import numpy as np
import xarray
from _figures import bars, panels
from _paper import Paper
from numpy.typing import NDArray

from hpcsim import GREY, PALETTE, Estimate, mean_of

COLUMNS = ("μ", "equation", "simulation", "the equation, extrapolated so", "hawks lost beyond it")
paper = Paper("hawk-border", "findings.md", COLUMNS)
SHARES = np.array([0.6, 0.7, 0.8, 0.9])  # of the equation's border: where we measure
BEYOND = 1.3
SETTLED = 300


def rounded(kappa: float) -> float:
    """So that no run depends on the last bits of the equation's solver."""
    return float(f"{kappa:.4g}")


def patches(kappa: float, mu: float) -> xarray.Dataset:
    settings = {"parameters.kappa": kappa, "parameters.mu": mu}
    quick = {"space.shape": [20, 20], "run.until": SETTLED + 10}
    return paper.run("patches", settings, reduced={"run.replicates": 6}, quick=quick)


def zero_of(kappas: NDArray[np.float64], hawks: NDArray[np.float64]) -> float:
    """Where a parabola, with kappa as a function of the hawks, has none."""
    return float(np.polyfit(hawks, kappas, 2)[-1]) if np.isfinite(hawks).all() else np.nan


def simulate(mu: float, axes: list[Any], colour: str) -> Estimate:
    border = law.border(mu)
    kappas = np.array([rounded(share * border) for share in SHARES])
    runs = [patches(kappa, mu) for kappa in kappas.tolist()]
    late = [run.density[0].sel(species="hawk", time=slice(SETTLED, None)) for run in runs]
    hawks = np.array([run.mean("time", skipna=False) for run in late])
    # Each replicate gives its own zero, as the values of kappa share their seeds.
    found = mean_of([zero_of(kappas, column) for column in hawks.T])
    exact = zero_of(kappas, np.array([law.coexistence(kappa, mu)[0] for kappa in kappas]))
    lost = patches(rounded(BEYOND * border), mu).extinction_time.sel(species="hawk").notnull()
    paper.row(mu, f"{border:.4f}", found, f"{exact:.4f}", f"{int(lost.sum())} of {lost.size}")

    fine = border * np.linspace(0.5, 0.99, paper.size(2, 15, 15))
    curve = [law.coexistence(kappa, mu)[0] for kappa in fine]
    axes[1].plot([*fine, border], [*curve, 0], color=colour, label=f"μ = {mu:g}")
    bars(axes[1], kappas, [mean_of(row) for row in hawks], color=colour)
    return found


@paper.section
def border() -> None:
    figure, axes = panels(1, 3, (3.0, 2.4))
    rates = paper.size([1], [0.1, 0.3, 1, 3, 10], [0.03, 0.1, 0.3, 1, 3, 10, 30])
    found = [simulate(mu, axes, colour) for mu, colour in zip(rates, PALETTE, strict=False)]
    axes[1].set(xlabel="κ", ylabel="hawks per patch", ylim=(0, None))
    axes[1].legend()

    fine = np.geomspace(0.01, 100, paper.size(3, 25, 25))
    axes[0].plot(fine, [law.border(mu) for mu in fine], color=GREY, label="equation")
    bars(axes[0], rates, found, color="black", label="simulation")
    for name, kappa in ("Fig. 12", 0.02), ("Fig. 14", 0.08):
        axes[0].plot(1, kappa, "x", color=PALETTE[0], ms=5)
        axes[0].text(0.7, kappa, name, color=PALETTE[0], ha="right", va="center")
    axes[0].text(3, 0.04, "hawks persist")
    axes[0].text(0.012, 0.05, "doves alone")
    axes[0].set(xlabel="μ", ylabel="κ", xscale="log", ylim=(0, 0.1))
    axes[0].legend(loc="lower right")

    kappas = np.geomspace(0.01, 0.12, paper.size(3, 25, 25))
    for mu, colour in zip(rates, PALETTE, strict=False):
        axes[2].plot(kappas, [law.emigrants(kappa, mu) for kappa in kappas], color=colour)
    axes[2].axhline(1, color=GREY, linestyle="dashed")
    axes[2].set(xlabel="κ", ylabel="R, emigrants per immigrant", ylim=(0.5, 1.6))
    paper.save(figure, "border")


if __name__ == "__main__":
    paper.main(__doc__)
