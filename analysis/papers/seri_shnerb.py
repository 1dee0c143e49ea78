"""Seri and Shnerb (2010), Sustainability without coexistence state: Figs. 1 to 9."""

import numpy as np
import xarray
from _hawk_dove import (
    both,
    coexistence,
    describe,
    draw_flow,
    draw_history,
    flow,
    history,
    levels,
    orbit,
)
from _shared import Paper, panels, snapshots
from matplotlib.colors import LogNorm

from hpcsim import GREY, Estimate, mean_of

paper = Paper("seri-shnerb")
STARTS = ((0.1, 10), (0.05, 1), (1, 3), (3, 9), (5, 10))


def peaks(values: np.ndarray) -> int:
    return int(np.sum((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:])))


def lifetimes(data: xarray.Dataset) -> list[Estimate]:
    """The mean time to the first loss at each point, counting a survivor as lost at the end."""
    times = data.extinction_time.min("species").fillna(float(data.time[-1]))
    return [mean_of(row) for row in times.values]


def has_peak(row: list[Estimate]) -> bool:
    return max(row).above(row[0]) and max(row).above(row[-1])


def claim_persistence(name: str, run: xarray.DataArray) -> None:
    end = float(run.time[-1])
    words = f"{both(levels(run, end / 2))}, to time {end:g}"
    paper.claim(name, "both persist", words, bool(run[-1].min() > 0))


@paper.section
def deterministic() -> None:
    figure, axes = panels(1, 4)
    job = paper.job("mean-field")
    runs = [orbit(job, start) for start in STARTS]
    for run in runs:
        axes[0].plot(*run.values.T, color=GREY)
    axes[0].set(title="Fig. 1: orbits", xlabel="hawks", ylabel="doves")
    draw_flow(axes[1], job, "ode", (4, 12), "Fig. 2: nullclines")
    points = coexistence(job, "ode")
    paper.claim("ODE (Figs. 1, 2): coexistence point", "none", describe(points), not points)
    hawks, doves = np.log(runs[0].values[[-20, -1]]).T
    slope = (doves[1] - doves[0]) / (hawks[1] - hawks[0])
    agrees = abs(slope - 1.5) < 0.01
    paper.claim("Near the origin, v goes as u to the power", "c/a = 1.5", f"{slope:.4f}", agrees)

    draw_history(axes[2], runs[0].sel(time=slice(40)), "Fig. 3: ODE")
    axes[2].legend()
    most = max(peaks(series) for run in runs for series in run.values.T)
    left = max(float(run[-1].sum()) for run in runs)
    words = f"at most {most} peak; total {left:.1g} at time 60"
    agrees = most <= 1 and left < 1e-6
    paper.claim("ODE from five starts (Fig. 3)", "no oscillation; extinction", words, agrees)

    frames = snapshots(paper.run("coupled")).values
    for patch in range(4):
        axes[3].plot(*frames[:, :, patch].T, color="black" if patch == 0 else None)
    axes[3].set(title="Fig. 4: four of ten patches", xlabel="hawks", ylabel="doves")
    rising = int((np.diff(frames[:, 0, 1:], axis=0) > 0).any(axis=0).sum())
    left = frames[-1].max()
    words = f"hawks rise in {rising} of the 9 others; at most {left:.1g} at time 60"
    agrees = rising >= 3 and left < 1e-6
    paper.claim("Coupled ODEs (Fig. 4)", "a revival, then extinction", words, agrees)
    paper.save(figure, "deterministic")


@paper.section
def discrete() -> None:
    figure, axes = panels(1, 4)
    data = paper.run("single-patch", reduced={"run.replicates": 30})
    run = history(data)
    smooth = orbit(paper.job("single-patch"), run.values[0].tolist())
    draw_history(axes[0], smooth.sel(time=slice(30)), "")
    draw_history(axes[0], run.sel(time=slice(30))[::6], "Fig. 5: one patch, and the ODE", ".")
    axes[1].plot(*smooth.values.T, color=GREY)
    axes[1].plot(*run.values[::3].T, "k.")
    axes[1].set(title="Fig. 5: its orbit", xlabel="hawks", ylabel="doves")
    top = smooth.sel(species="hawk").values.argmax()
    ours = mean_of(data.density.sel(point=0, species="hawk").values[:, top])
    expected = float(smooth[top, 0])
    name = "One patch (Fig. 5): hawks at the ODE's peak"
    paper.claim(name, f"near the ODE's {expected:.0f}", ours, ours.near(expected))
    ends = data.extinction_time.sel(point=0, species="hawk").dropna("replicate")
    words = f"at {mean_of(ends)}, in {len(ends)} of {data.sizes['replicate']} runs"
    paper.claim("Its hawks", "die out", words, len(ends) == data.sizes["replicate"])

    run = history(paper.run("hundred-patches", reduced={"run.until": 1000}))
    draw_history(axes[2], run, "Fig. 6: 100 patches")
    axes[2].legend()
    axes[3].plot(*run.values.T, color=GREY, linewidth=0.5)
    axes[3].set(title="Fig. 6: their orbit", xlabel="hawks", ylabel="doves")
    claim_persistence("100 patches (Fig. 6)", run)
    paper.save(figure, "discrete")


@paper.section
def window() -> None:
    figure, axes = panels(1, 3, (3.0, 2.2))
    data = paper.run("lifetimes", reduced={"run.replicates": 30})
    kappas, found = data["parameters.kappa"].values, lifetimes(data)
    axes[0].errorbar(kappas, *np.transpose(found)[:2], fmt="s-")
    axes[0].set(
        title="Fig. 7: μ = 1", xlabel="κ", ylabel="mean lifetime", xscale="log", yscale="log"
    )
    words = "; ".join(f"{found[i]} at {kappas[i]:g}" for i in (0, found.index(max(found)), -1))
    paper.claim("Ten patches (Fig. 7): lifetime against κ", "a peak", words, has_peak(found))

    data = paper.run("window", reduced={"run.replicates": 24, "run.until": 1000})
    kappas, rates = (np.unique(data[f"parameters.{name}"]) for name in ("kappa", "mu"))
    tables = np.reshape(lifetimes(data), (2, len(kappas), len(rates), -1))
    peaked = []
    shades = LogNorm(tables[..., 0].min(), float(data.time[-1]))
    for panel, table, name in zip(axes[1:], tables, ("with self", "without self"), strict=True):
        image = panel.imshow(table[..., 0], origin="lower", norm=shades, aspect="auto")
        panel.set_xticks(range(len(rates)), [f"{rate:g}" for rate in rates], rotation=45)
        panel.set_yticks(range(len(kappas)), [f"{kappa:g}" for kappa in kappas])
        panel.set(title=name, xlabel="μ", ylabel="κ")

        kindest = table[..., 0].mean(axis=1).argmax()
        row = [Estimate(*cell) for cell in table[kindest]]
        shown = sorted({0, row.index(max(row)), len(row) - 1})
        words = "; ".join(f"{row[i]} at {rates[i]:g}" for i in shown)
        claim = f"Lifetime against μ, {name}, at κ = {kappas[kindest]:g}"
        if name == "with self":
            paper.claim(claim, "stable when fast", words, row[-1].above(row[0]))
        else:
            paper.claim(claim, "dies out when fast", words, max(row).above(row[-1]))
        peaked += [name] * has_peak(row)
    words = " and ".join(peaked) or "in neither"
    paper.claim("A peak at intermediate μ, at those κ", "as in experiments", words, bool(peaked))
    figure.colorbar(image, label=f"mean lifetime, cut off at {data.time[-1]:g}")
    paper.save(figure, "window")


@paper.section
def self_interaction() -> None:
    figure, axes = panels(1, 4)
    job = paper.job("no-self-flow")
    draw_flow(axes[0], job, "ode", (4, 12), "Fig. 8: Eq. (5)")
    # Below u + v = 1 the file's change of time runs backwards, and Eq. (5) has no meaning.
    axes[0].fill([0, 1, 0], [0, 0, 1], color="white", zorder=3)
    ends = np.array([orbit(job, start)[-1] for start in STARTS])
    agrees = np.abs(ends - [1, 0]).max() < 1e-6
    words = both(ends.mean(axis=0).round(6))
    paper.claim("Eq. (5) from five starts (Fig. 8)", "ends at one hawk, no dove", words, agrees)

    job, no_self = paper.job("mean-field"), {"model.count_self": False}
    draw_flow(axes[1], job, "poisson-ode", (2, 8), "fast movement, with self")
    points = coexistence(job, "poisson-ode")
    stable = [point["stability"] for point in points] == ["stable"]
    paper.claim("Fast movement, with self: coexistence point", "stable", describe(points), stable)
    draw_flow(axes[2], job, "poisson-ode", (4, 12), "fast movement, without", no_self)
    points = coexistence(job, "poisson-ode", no_self)
    paper.claim("The same without self", "none", describe(points), not points)

    u, v = np.meshgrid(*[np.geomspace(0.01, 20, 12)] * 2)
    factor, averaged = -np.expm1(-(u + v)), flow(job, "poisson-ode", u, v, no_self)
    plain, game = flow(job, "ode", u, v), flow(job, "ode", u, v, {"parameters.kappa": 0})
    for name, formula in (
        ("Its payoffs are Eq. (2)'s times 1 − exp(−u − v)", plain + (factor - 1) * game),
        ("It is Eq. (2) with time rescaled by that factor", factor * plain),
    ):
        gap = np.abs(averaged - formula).max()
        paper.claim(f"{name}: gap", 0, f"{gap:.1g}", gap < 1e-10)

    data = paper.run("no-self", reduced={"space.shape": [1000], "run.until": 400})
    patches = f"{int(data.sites[0]):,} patches"
    draw_history(axes[3], history(data), f"Fig. 9: {patches}")
    axes[3].set(yscale="log", ylim=(0.1, 1000))
    axes[3].legend(loc="center right")
    claim_persistence(f"{patches} without self (Fig. 9)", history(data))
    paper.save(figure, "self-interaction")


if __name__ == "__main__":
    paper.main(__doc__)
