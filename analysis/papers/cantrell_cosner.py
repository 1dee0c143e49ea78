"""Cantrell and Cosner (2003): what Poisson averaging does to ecological models."""

import tomllib
from typing import Any

import numpy as np
import xarray
from _shared import Paper, panels
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

import hpcsim
from hpcsim import GREY, PALETTE, mean_of

Array = NDArray[Any]
paper = Paper("cantrell-cosner")
#: What one predator eats, with the paper's names: U1 predators and U2 prey.
RESPONSES = {
    "Holling II": "a * U2 / (1 + b * U2)",
    "Holling III": "a * U2^2 / (1 + b * U2^2)",
    "Beddington-DeAngelis": "a * U2 / (1 + b * U2 + c * U1)",
    "ratio-dependent": "a * U2 / (U2 + c * U1)",
}


def intake(name: str, u1: ArrayLike, u2: ArrayLike, b: float = 1) -> tuple[Array, Array]:
    """The response at the mean densities, and the transform of U1 g over u1. Here a = c = 1."""
    given = {"a": 1, "b": b, "c": 1}
    found = hpcsim.transform(
        f"U1 * ({RESPONSES[name]})", given, species=["U1", "U2"], at={"U1": u1, "U2": u2}
    )
    return found["mean_field"] / u1, found["value"] / u1


def steepest_bend(b: float) -> float:
    """The largest second derivative of Holling III's transform, by their Lemma 3.5."""
    h = "((U + {0})^2 / (1 + b * (U + {0})^2))".format
    means = np.append(0, np.geomspace(0.1, 20, 15))
    found = hpcsim.transform(f"{h(2)} - 2 * {h(1)} + {h(0)}", {"b": b}, at={"U": means})
    return float(found["value"].max())


def stable_point(job: str, approach: str, settings: dict[str, Any] | None = None) -> dict[str, Any]:
    points = hpcsim.equilibria(paper.job(job), settings, approach=approach)["equilibria"]
    (stable,) = (point for point in points if point["stability"] == "stable")
    return stable


def deterministic(job: str, approach: str) -> xarray.DataArray:
    settings = {"run.approach": approach, "run.replicates": 1, "run.stop_when_extinct": []}
    return paper.run(job, settings).density[0, 0]


@paper.section
def examples() -> None:
    """The closed forms of their Examples 1 and 2."""
    u, v = np.linspace(0.1, 20, 200), np.linspace(5, 0.1, 200)
    printed = {
        "U * (U - 1) * (U - 2)": u**3,
        "exp(-U / 2)": np.exp((np.exp(-1 / 2) - 1) * u),
        "U / (U + 1)": (u - 1 + np.exp(-u)) / u,
        "U / (U + 2)": (u**2 - 2 * u + 2 - 2 * np.exp(-u)) / u**2,
        "U * V / (U + V - 1)": u * v / (u + v) * (1 - np.exp(-u - v)),
    }
    worst = max(
        np.abs(hpcsim.transform(f, species=["U", "V"], at={"U": u, "V": v})["value"] / x - 1).max()
        for f, x in printed.items()
    )
    paper.claim("Examples 1 and 2", "five closed forms", f"within {worst:.0e}", worst < 1e-10)


@paper.section
def responses() -> None:
    """Each functional response beside its transform."""
    figure, axes = panels(2, 3)
    prey = np.linspace(0, 5, 101)
    cases = [("Holling II", 1), ("Holling III", 0.2), ("Holling III", 1)]
    cases += [("Beddington-DeAngelis", 1), ("ratio-dependent", 1)]
    for ax, (name, b) in zip(axes, cases, strict=False):
        plain, averaged = intake(name, 0.5, prey, b)
        ax.plot(prey, plain, color=GREY, ls="--", label="at the mean")
        ax.plot(prey, averaged, label="transform")
        title = f"{name}, b = {b:g}" if name == "Holling III" else name
        ax.set(title=title, xlabel="prey", ylabel="intake per predator")
    axes[0].legend()

    predators, prey = np.meshgrid(np.geomspace(0.01, 10, 4), np.linspace(0.05, 10, 40))
    for name in "Holling II", "Beddington-DeAngelis":
        plain, averaged = intake(name, predators, prey)
        ratio, slopes = averaged / plain, np.diff(averaged, axis=0)
        shaped = bool((slopes > 0).all() and (np.diff(slopes, axis=0) < 0).all())
        paper.claim(
            f"{name}: the transform over the response",
            "below 1; still rising and concave",
            f"{ratio.min():.3f} to {ratio.max():.3f}; {'both' if shaped else 'not both'}",
            shaped and ratio.max() < 1,
        )

    tiny = 1e-8
    before, after = (value / tiny for value in intake("Holling III", 1, tiny))
    paper.claim(
        "Holling III, a = b = 1: the slope at no prey",
        "0 becomes h(1) − h(0) = 0.5",
        f"{before:.6f} becomes {after:.6f}",
        abs(after - 0.5) < 1e-6 and before < 1e-6,
    )
    lost = brentq(steepest_bend, 0.01, 10, xtol=1e-8)
    paper.claim(
        "Holling III: the sigmoid is lost",
        "in some cases",
        f"for b above {lost:.6f}",
        steepest_bend(lost / 2) > 0 > steepest_bend(2 * lost),
    )

    # A smooth intake vanishes at the origin, from whatever direction that is approached.
    total, ends = np.geomspace(1e-4, 100, 61), []
    for share, colour in zip((0.2, 0.5, 0.8), PALETTE, strict=False):
        plain, averaged = intake("ratio-dependent", (1 - share) * total, share * total)
        axes[5].semilogx(total, plain, color=colour, ls="--")
        axes[5].semilogx(total, averaged, color=colour)
        axes[5].text(total[0], share + 0.02, f"{share:.0%} prey", color=colour, fontsize=7)
        ends.append((plain[0], averaged[0]))
    axes[5].set(title="ratio-dependent, along rays", xlabel="predators + prey", ylim=(0, 0.92))
    plain, averaged = np.transpose(ends)
    paper.claim(
        f"Ratio dependence: intake at total density {total[0]:g}, along three rays",
        "the singularity goes",
        f"{', '.join(f'{x:.2g}' for x in plain)} all become less than {averaged.max():.0e}",
        averaged.max() < total[0] < np.ptp(plain),
    )
    paper.save(figure, "responses")


def reversal(ax: Any) -> None:
    winners = []
    for approach in "ode", "poisson-ode":
        density = stable_point("reversal", approach)["density"]
        winners.append(max(density, key=density.get))
        series = deterministic("reversal", approach)
        style = {"color": GREY, "ls": "--"} if approach == "ode" else {"color": "k"}
        ax.plot(series.time, series.sel(species="convex"), label=approach, zorder=3, **style)
    paper.claim(
        "Eqs. (4.4) and (4.5): the dominant competitor",
        "may be reversed",
        f"`{winners[0]}` becomes `{winners[1]}`",
        winners[0] != winners[1],
    )
    data = paper.run("reversal", reduced={"space.shape": [24, 24], "run.replicates": 8})
    lines = ax.plot(data.time, data.density[0].sel(species="convex").T, color=PALETTE[0], lw=0.4)
    lines[0].set_label("lattice")
    ax.set(title="reversal of dominance", xlabel="time", ylabel="the convex competitor")
    ax.legend()
    won = data.extinction_time.sel(species=winners[0]).notnull().values
    paper.claim(
        "The same on the lattice, with jump rate 10",
        "follows the transform",
        f"`{winners[1]}` wins {won.sum()} of {won.size} runs",
        won.all(),
    )


def ratio_dependence(ax: Any) -> None:
    job, origins, ends = "ratio-dependence", [], []
    for approach, style in ("ode", {"color": GREY, "ls": "--"}), ("poisson-ode", {"color": "k"}):
        points = hpcsim.equilibria(paper.job(job), approach=approach)["equilibria"]
        origins += [p["stability"] for p in points if not any(p["density"].values())]
        series = deterministic(job, approach).sel(species="prey")
        ax.plot(series.time, series, zorder=3, **style)
        ends.append(float(series.sel(time=slice(75, None)).mean()))
    paper.claim(
        "Ratio dependence: the origin",
        "becomes an ordinary saddle",
        " becomes ".join(origins),
        origins == ["singular", "saddle"],
    )
    data = paper.run(job, reduced={"space.shape": [32, 32], "run.replicates": 6})
    prey = data.density[0].sel(species="prey")
    ax.plot(data.time, prey.T, color=PALETTE[0], lw=0.4)
    ax.set(title="ratio dependence", xlabel="time", ylabel="prey")
    level = mean_of(prey.sel(time=slice(75, None)).mean("time"))
    paper.claim(
        "Ratio dependence: mean prey after time 75 in the ODE; its transform; the lattice",
        "joint extinction is removed",
        f"{ends[0]:.0e}; {ends[1]:.4g}; {level}",
        ends[0] < 1e-6 < ends[1] and bool(data.extinction_time.isnull().all()),
    )


def predators(data: xarray.Dataset) -> Array:
    """Their mean density late in each run, by point and replicate."""
    return data.density.sel(species="predator", time=slice(125, None)).fillna(0).mean("time").values


def foraging(ax: Any) -> None:
    reduced = {"space.shape": [32, 32], "run.replicates": 4}
    data = paper.run("foraging", reduced=reduced)
    p = tomllib.loads(data.attrs["run_file"])["parameters"]
    radius = data["space.radius"].values
    areas, deaths = 2 * radius * (radius + 1) + 1, data["parameters.d"].values
    alive = data.extinction_time.sel(species="predator").isnull().values
    for d, colour in zip(np.unique(deaths), PALETTE, strict=False):
        here = deaths == d
        levels = [mean_of(row) for row in predators(data)[here]]
        ax.errorbar(areas[here], *np.transpose(levels)[:2], fmt="o", color=colour)
        # The fixed point of Eq. (4.8), for any |N|.
        n = np.linspace(0.5, 27, 400)
        prey = (d + p["f"] * n) / (p["e"] * p["c"] * n)
        curve = np.maximum(0, (p["a"] - p["b"] * prey) / (p["c"] * n))
        ax.plot(n, curve, color=colour, label=f"d = {d:g}")

        least = d / (p["e"] * p["c"] * p["a"] / p["b"] - p["f"])
        counts = ", ".join(map(str, alive[here].sum(axis=1)))
        paper.claim(
            f"Eq. (4.9), d = {d:g}: runs with predators left, for |N| = 1, 5, 13, 25",
            f"needs |N| > {least:.3g}",
            f"{counts} of {alive.shape[1]}",
            (alive[here] == (areas[here] > least)[:, None]).all(),
        )
    ax.set(title="foraging area", xlabel="|N|", ylabel="predators")
    ax.legend()

    # The equations assume fast movement, which breaks up the predators' families.
    settings = {"parameters.d": 0.6, "space.radius": 3, "model.move.predator": "30 * mu"}
    limit = stable_point("foraging", "poisson-ode", settings)["density"]["predator"]
    fast = paper.run("foraging", settings, reduced=reduced)
    alive, level = fast.extinction_time.sel(species="predator").isnull(), mean_of(predators(fast))
    ax.errorbar(25, level.value, level.se, fmt="s", color=PALETTE[2], mfc="none", ms=5)
    paper.claim(
        "The same at d = 0.6 and |N| = 25, with predators that jump at rate 30",
        f"they persist, tending to {limit:.3g}",
        f"{int(alive.sum())} of {alive.size} runs, at {level}",
        bool(alive.all()),
    )


@paper.section
def dynamics() -> None:
    """Three predictions of the averaged equations, each beside the particle system."""
    figure, axes = panels(1, 3, (2.4, 2.1))
    for part, ax in zip((reversal, ratio_dependence, foraging), axes, strict=True):
        part(ax)
    paper.save(figure, "dynamics")


if __name__ == "__main__":
    paper.main(__doc__)
