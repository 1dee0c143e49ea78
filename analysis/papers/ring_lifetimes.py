"""How lifetime grows with the size of Seri and Shnerb's ring, and where it stops doing so."""

from typing import Any

import numpy as np
from _figures import MARKERS, band, bars, panels
from _paper import Paper

import hpcsim
from hpcsim import GREY, PALETTE, Estimate, mean_of

COLUMNS = ("κ", "patches", "longest lifetime", "law", "**b**", "b from the two largest")
paper = Paper("ring-lifetimes", "findings.md", COLUMNS)
#: By kappa. The work grows with the lifetime, and with the individuals on a patch.
SIZES = {
    0.001: (8, 12, 16, 20),
    0.002: (8, 12, 16, 20),
    0.005: (8, 11, 14, 17),
    0.01: (8, 11, 14, 17),
    0.02: (10, 15, 20, 30),
    0.03: (15, 25, 35, 45),
    0.035: (20, 35, 50, 65),
    0.04: (20, 40, 60, 80),
    0.05: (40, 80, 120, 160),
}
PEAK = 0.02  # the kappa at which lifetime grows fastest
#: At a critical point of directed percolation on a line, density falls as time to
#: the power -DELTA, and lifetime grows as size to the power Z.
DELTA, Z = 0.1595, 1.5807


@paper.section
def growth() -> None:
    figure, axes = panels(1, 3, (2.8, 2.5))
    sizes = paper.size({0.05: (4, 6, 8)}, SIZES, SIZES)
    slopes = []
    for kappa, patches in sizes.items():
        settings = {"parameters.kappa": kappa, "sweep.space.shape": [[n] for n in patches]}
        points = paper.lifetime("ring", settings, error=paper.size(1, 0.25, 0.08))
        for point in points:
            for note in point["notes"]:
                print(f"  κ = {kappa:g}, {point['sites']} patches: {note}")
        lives = [Estimate(point["mean"] or np.nan, point["mean_se"] or np.nan) for point in points]
        found = points[0]["growth"]
        fit = found["fits"]["exponential"]
        slopes.append(Estimate(fit["b"], fit["b_se"]))
        (shorter, longer), step = lives[-2:], patches[-1] - patches[-2]
        spread = np.hypot(shorter.se / shorter.value, longer.se / longer.value)
        last = Estimate(np.log(longer.value / shorter.value) / step, spread / step)
        longest = f"{longer.value:.2g} ± {longer.se / longer.value:.0%}"
        span = f"{patches[0]} to {patches[-1]}"
        paper.row(kappa, span, longest, found["law"] or "undecided", slopes[-1], last)
        panel = axes[int(kappa > PEAK)]
        drawn = len(panel.containers)  # each earlier curve has left one
        style = {"color": PALETTE[drawn], "label": f"κ = {kappa:g}"}
        bars(panel, patches, lives, f"{MARKERS[drawn]}-", **style)
    for panel, title in zip(axes, ("up to the peak", "beyond it"), strict=False):
        panel.set(xlabel="patches, $L$", ylabel="mean lifetime", yscale="log", title=title)
        if panel.containers:
            panel.legend()
    axes[2].axhline(0, color=GREY, linewidth=0.5)
    bars(axes[2], list(sizes), slopes, "o-", color="black")
    axes[2].set(xlabel="crowding, κ", ylabel="$b$, in lifetime ∝ $e^{bL}$", xscale="log")
    paper.save(figure, "growth")


def estimate(row: Any, key: str) -> Estimate:
    return Estimate() if row[key] is None else Estimate(row[key], row[f"{key}_se"])


@paper.section
def edge() -> None:
    """It adds no row to the table of `growth`. Its figure shows its results."""
    figure, (decay, powers, waiting) = panels(1, 3, (2.8, 2.5))
    quick = {"space.shape": [32], "run.until": 50, "output.log_points": 12}
    data = paper.run("decay", reduced={"run.replicates": 6}, quick=quick)
    found = hpcsim.scaling(data, "hawk", dynamic=True)
    kappas = data["parameters.kappa"].values.tolist()
    hawks = data.density.sel(species="hawk", time=slice(10, None))
    for runs, kappa, colour in zip(hawks, kappas, PALETTE, strict=False):
        band(decay, runs.time, runs, color=colour, label=f"κ = {kappa:g}")
    decay.set(xlabel="time, $t$", ylabel="hawks per patch", xscale="log", yscale="log")
    decay.set_yticks(ticks := [0.1, 0.2, 0.5, 1, 2], map(str, ticks))
    decay.yaxis.set_minor_formatter("")
    decay.legend()

    bars(powers, kappas, [estimate(one, "density_exponent") for one in found["points"]], color="k")
    powers.axhline(-DELTA, color=GREY, linestyle="dashed", label="directed percolation")
    for point in found["critical"]:
        where, power = estimate(point, "value"), estimate(point, "density_exponent")
        print(f"  The edge is at κ = {where}, where density goes as time to the power {power}")
        label = f"edge: κ = {where}"
        powers.errorbar(where.value, power.value, power.se, where.se, "s", label=label)
    for note in found["notes"]:
        print(f"  {note}")
    powers.set(xlabel="crowding, κ", ylabel="late power of time", xticks=kappas[::2])
    powers.legend(loc="lower left")

    quick = {"sweep.parameters.kappa": [0.05], "sweep.space.shape": [[4], [8]]}
    data = paper.run("waiting", reduced={"run.replicates": 24}, quick=quick)
    ends = data.extinction_time.min("species")
    if ends.isnull().any():
        raise SystemExit("Some runs have lost no species: raise run.until in waiting.toml")
    kappas = data["parameters.kappa"].values
    colours = PALETTE[0], PALETTE[2], "black"  # a kappa keeps its colour from the first panel
    for kappa, colour, marker in zip(np.unique(kappas), colours, MARKERS, strict=False):
        sizes = data.sites.values[kappas == kappa]
        lives = [mean_of(runs) for runs in ends.values[kappas == kappa]]
        bars(waiting, sizes, lives, f"{marker}-", color=colour, label=f"κ = {kappa:g}")
        print(f"  κ = {kappa:g}: {'; '.join(map('{} patches, {}'.format, sizes, lives))}")
    waiting.plot(sizes, 6 * sizes**Z, color=GREY, linestyle="dashed", label=f"$L^{{{Z:.2f}}}$")
    waiting.set(xlabel="patches, $L$", ylabel="mean lifetime", xscale="log", yscale="log")
    waiting.set_xticks(sizes, map(str, sizes))
    waiting.set_xticks([], minor=True)
    waiting.legend()
    paper.save(figure, "edge")


if __name__ == "__main__":
    paper.main(__doc__)
