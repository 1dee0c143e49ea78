"""Durrett and Levin (1994), The importance of being discrete (and spatial): Figs. 2 to 19."""

from pathlib import Path

import numpy as np
import xarray
from _hawk_dove import (
    SPECIES,
    both,
    coexistence,
    describe,
    draw_flow,
    draw_history,
    draw_lattice,
    flow,
    history,
    levels,
    orbit,
)
from _shared import Paper, batch_mean, panels, snapshots

import hpcsim
from hpcsim import PALETTE, Estimate, mean_of

paper = Paper("durrett-levin")
SETTLED = 200  # case 3 has forgotten its start by this time, which is three of its cycles
PDE = {
    "run.approach": "pde",
    "run.replicates": 1,
    "space.boundary": "closed",
    "run.stop_when_extinct": [],
}
SMALL_PDE = {**PDE, "space.shape": [32, 32], "run.until": 150, "output.snapshots": [150]}


def start(hawk: float, dove: float) -> dict[str, float]:
    """The paper's "hawk, dove initial condition"."""
    return {"initial.hawk.uniform": hawk, "initial.dove.uniform": dove}


def outcome(data: xarray.Dataset, loser: str, point: int = 0) -> tuple[str, np.ndarray]:
    """Who was lost and when, in words, and the times at which `loser` alone was."""
    ends = data.extinction_time.sel(point=point).to_pandas()
    times = {name: ends[name][ends[name] == ends.min(axis=1)].values for name in SPECIES}
    words = [
        f"{name}s lost at {mean_of(lost)}"
        + f" in {len(lost)} of {len(ends)} runs" * (len(ends) > 1)
        for name, lost in times.items()
        if len(lost)
    ]
    last = history(data, point)[-1]
    return "; ".join(words) or f"{both(last)} at time {last.time:g}", times[loser]


def could_be(printed: float, times: np.ndarray) -> bool:
    """Whether the time of one run lies within three standard deviations of ours."""
    return len(times) > 1 and abs(printed - times.mean()) < 3 * times.std(ddof=1)


def standard_deviation(run: xarray.DataArray) -> Estimate:
    """The standard deviation in time of the hawks' density."""
    hawks = run.sel(species="hawk", time=slice(SETTLED, None)).values
    variance = batch_mean((hawks - hawks.mean()) ** 2)
    return Estimate(variance.value**0.5, variance.se / (2 * variance.value**0.5))


@paper.section
def case1() -> None:
    figure, axes = panels(1, 4)
    job = paper.job("case1-lattice")
    draw_flow(axes[0], job, "ode", (10, 6), "Fig. 2: ODE")
    points = coexistence(job, "ode")
    stable = [point["stability"] for point in points] == ["stable"]
    paper.claim("Case 1, ODE (Fig. 2): coexistence point", "one, stable", describe(points), stable)

    data = paper.run("case1-lattice", SMALL_PDE)
    draw_history(axes[1], history(data), "PDE")
    gap = np.abs(snapshots(data)[-1].values.T - points[0]["at"]).max()
    paper.claim("PDE: distance from it (Conjecture 1.2)", "tends to 0", f"{gap:.1g}", gap < 1e-3)

    run = history(paper.run("case1-patch"))
    draw_history(axes[2], run, "Fig. 3: patches")
    hawks, doves = levels(run, 50)
    agrees = hawks.near(2.0, 0.1) and doves.near(2.7, 0.1)
    paper.claim("Patches (Fig. 3)", "2.0, 2.7", both([hawks, doves]), agrees)

    run = history(paper.run("case1-lattice"))
    draw_history(axes[3], run, "Fig. 4: lattice")
    found = levels(run, 50)
    paper.claim("Lattice (Fig. 4)", "coexist", both(found), all(x.above(0) for x in found))
    axes[1].legend()
    paper.save(figure, "case1")


@paper.section
def case2() -> None:
    figure, axes = panels(2, 4)
    job = paper.job("case2-lattice")
    draw_flow(axes[0], job, "ode", (11, 11), "Fig. 5: ODE")
    points = coexistence(job, "ode")
    saddle = [point["stability"] for point in points] == ["saddle"]
    paper.claim("Case 2, ODE (Fig. 5): coexistence point", "a saddle", describe(points), saddle)

    as_printed = []
    for panel, number, first, loser, when in (
        (axes[1], 6, (5, 5), "hawk", 211),
        (axes[2], 7, (7, 3), "dove", 237),
    ):
        data = paper.run("case2-patch", start(*first), reduced={"run.replicates": 6})
        draw_history(panel, history(data, 1), f"Fig. {number}: patches, κ = 0.08")
        words, times = outcome(data, loser, 0)
        printed, name = f"{loser}s lost at {when}", f"Patches from {both(first)} (Fig. {number})"
        paper.claim(f"{name}, κ = 0.8", printed, words, could_be(when, times))
        words, times = outcome(data, loser, 1)
        paper.claim("The same with κ = 0.08", printed, words, could_be(when, times))
        as_printed += [len(times) / data.sizes["replicate"]]
    words = f"in {np.mean(as_printed):.0%} of runs"
    paper.claim("With κ = 0.08, the start picks the winner", "yes", words, min(as_printed) > 0.5)

    draw_history(axes[3], history(paper.run("case2-lattice", SMALL_PDE)), "PDE from 10, 5")
    short, large = {"run.until": 400}, {**start(11, 4), "space.shape": [200, 200]}
    for panel, name, overrides, printed, loser in (
        (axes[4], "Fig. 8: 100² from 10, 5", {}, "hawks lost near 3500", "hawk"),
        (axes[5], "Fig. 9: 100² from 11, 4", start(11, 4), "doves lost before 400", "dove"),
        (axes[6], "Fig. 10: 200² from 11, 4", large, "doves gaining at 4500", "hawk"),
        (
            axes[7],
            "50² from 10, 5, μ = 0.1",
            {"parameters.mu": 0.1, "space.shape": [50, 50]},
            "",
            "",
        ),
    ):
        data = paper.run("case2-lattice", overrides, reduced=short)
        run = history(data)
        draw_history(panel, run, name)
        words, times = outcome(data, loser or "hawk")
        doves = run.sel(species="dove").values
        gaining = doves[-1] > doves[len(doves) // 2]
        agrees = {"hawk": gaining, "dove": any(times < 400)}.get(loser)
        paper.claim(f"Lattice, {name}", printed or "–", words, agrees)
    axes[1].legend()
    paper.save(figure, "case2")


@paper.section
def pocket() -> None:
    wave = hpcsim.spatial(paper.run("case2-front").attrs["path"], front="dove")["fronts"][0]
    speed = wave["speed"]
    paper.claim("PDE: speed of the doves' front", "above 0", Estimate(speed), speed > 0)

    figure, axes = panels(1, 5, (1.9, 1.9))
    data = paper.run("case2-pocket", reduced={"run.replicates": 2})
    for panel, state in zip(axes[:3], snapshots(data)[::2], strict=False):
        draw_lattice(panel, state, f"time {state.time:g}")
    draw_history(axes[3], history(data), "lattice")
    words, times = outcome(data, "hawk")
    agrees = len(times) == data.sizes["replicate"]
    paper.claim("An 18² pocket of doves on a 48² lattice", "takes over", words, agrees)

    run = history(paper.run("case2-pocket", {**PDE, "run.until": 800}))
    draw_history(axes[4], run, "PDE")
    words = f"{both(run[-1].round(6))} at time {run.time[-1]:g}"
    paper.claim("The same in the PDE (Theorem 2.2)", "takes over", words, run[-1, 0] < 1e-6)
    paper.save(figure, "pocket")


@paper.section
def case3() -> None:
    figure, axes = panels(1, 4)
    job = paper.job("base")
    draw_flow(axes[0], job, "ode", (4, 9), "Fig. 11: ODE")
    left = float(orbit(job, (0.5, 3.5), {"run.until": 150})[-1].sum())
    paper.claim("Case 3, ODE (Fig. 11): total at 150", "tends to 0", f"{left:.1g}", left < 1e-9)

    data = paper.run("base", SMALL_PDE)
    draw_history(axes[1], history(data).sel(time=slice(40)), "PDE")
    hawks, doves = snapshots(data)[-1].values
    total, share = (hawks + doves).max(), (hawks / (hawks + doves)).min()
    name = "PDE (Theorem 3.2): greatest total, least share of hawks"
    paper.claim(name, "tend to 0, 1", f"{total:.1g}, {share:.4f}", total < 1e-9 and share > 0.999)

    run = history(paper.run("case3-patch"))
    draw_history(axes[2], run, "Fig. 12: patches, κ = 0.02")
    found = levels(run, SETTLED)
    paper.claim("Patches (Fig. 12)", "coexist", both(found), all(x.above(0) for x in found))

    data = paper.run("case3-crowded", reduced={"run.replicates": 20})
    draw_history(axes[3], history(data), "Fig. 14: patches, κ = 0.08")
    words, times = outcome(data, "hawk")
    words += f"; the latest at {times.max():.0f}"
    paper.claim("Patches, κ = 0.08 (Fig. 14)", "hawks lost at 211", words, could_be(211, times))
    axes[1].legend()
    paper.save(figure, "case3")


@paper.section
def counts() -> None:
    printed = np.loadtxt(Path(__file__).with_name("durrett_levin_fig13.csv"), delimiter=",")
    frames = snapshots(paper.run("case3-patch")).sel(time=slice(SETTLED, None))
    edges = [[*range(size), np.inf] for size in printed.shape]
    tables = np.array([np.histogram2d(d.flat, h.flat, edges)[0] for h, d in frames.values])
    usual = tables.mean(axis=0)
    np.savetxt(paper.out / "fig13.csv", tables[frames.time.values == 300][0], "%d", ",")

    # The printed table is one instant, so it is judged by the spread of our own instants.
    for name, axis in (("hawks", 0), ("doves", 1)):
        number = np.arange(printed.shape[1 - axis])
        ours, theirs = tables.sum(axis + 1) @ number / 2500, printed.sum(axis) @ number / 2500
        words = f"{batch_mean(ours)}; one instant ± {ours.std():.2f}"
        paper.claim(f"Fig. 13: {name} per patch", f"{theirs:.2f}", words, could_be(theirs, ours))
    common = usual >= 5
    misfit = ((np.array([printed, *tables]) - usual)[:, common] ** 2 / usual[common]).sum(axis=1)
    worse = np.mean(misfit[1:] >= misfit[0])
    name = f"Fig. 13: χ² from our mean table, over {common.sum()} cells"
    words = f"{batch_mean(misfit[1:])}; {worse:.0%} of instants exceed theirs"
    paper.claim(name, f"{misfit[0]:.0f}", words, worse > 0.01)

    figure, axes = panels(1, 3)
    for panel, table, title in ((axes[0], printed, "printed"), (axes[1], usual, "our mean")):
        image = panel.imshow(table, origin="lower", aspect="auto", vmax=printed.max(), cmap="Greys")
        panel.set(title=f"Fig. 13: {title}", xlabel="hawks", ylabel="doves")
    figure.colorbar(image, ax=axes[1], label="patches")
    for axis in (0, 1):
        axes[2].plot(usual.sum(axis), color=PALETTE[axis], label=f"{SPECIES[axis]}s")
        axes[2].plot(printed.sum(axis), "o", color=PALETTE[axis])
    axes[2].set(title="printed (dots) and ours", xlabel="count", ylabel="patches")
    axes[2].legend()
    paper.save(figure, "counts")


def lattices() -> xarray.Dataset:
    return paper.run("case3-lattice", reduced={"run.until": 1200, "output.snapshot_every": 5})


@paper.section
def oscillations() -> None:
    figure, axes = panels(1, 4, sharey=True)
    runs = [history(lattices(), point) for point in range(3)]
    for panel, run, title in zip(axes, runs, ("15: 50²", "16: 100²", "17: 150²"), strict=False):
        draw_history(panel, run.sel(time=slice(600)), f"Fig. {title}")
    found = levels(runs[2], SETTLED)
    paper.claim("Lattice, 150² (Fig. 17)", "coexist", both(found), all(x.above(0) for x in found))
    deviations = [standard_deviation(run) for run in runs]
    values, errors = np.transpose(deviations)[:2]
    sides = lattices().sites.values ** 0.5
    fit, covariance = np.polyfit(
        np.log(sides), np.log(values), 1, w=values / errors, cov="unscaled"
    )
    decay = Estimate(-fit[0], covariance[0, 0] ** 0.5)
    words = f"{both(deviations)}: as side^−({decay})"
    paper.claim(
        "Hawks' standard deviation on 50², 100², 150² (Figs. 15 to 17)",
        "falls",
        words,
        decay.above(0),
    )

    data = paper.run("case3-nearest", reduced={"run.until": 600})
    draw_history(axes[3], history(data), "Fig. 18: 50², five sites")
    nearest = [standard_deviation(history(data, point)) for point in range(2)]
    less = all(wide.above(narrow) for wide, narrow in zip(deviations, nearest, strict=False))
    paper.claim("The same on 50², 100² with five sites (Fig. 18)", "less", both(nearest), less)
    paper.claim(
        "Densities on 100² with five sites", "–", both(levels(history(data, 1), SETTLED)), None
    )
    axes[3].legend(ncols=2)
    paper.save(figure, "oscillations")


@paper.section
def limits() -> None:
    job, no_self = paper.job("base"), paper.job("no-self")
    (a, b), (c, d), kappa, r, s, size = (-0.6, 0.9), (-0.9, 0.7), 0.08, 0, 0.1, 5
    u, v = np.meshgrid(*[np.geomspace(0.01, 20, 12)] * 2)
    p, g = u / (u + v), -np.expm1(-size * (u + v))
    h, game = g / (size * (u + v)), np.array([a * p + b * (1 - p), c * p + d * (1 - p)])
    fourth = np.array([a * h, d * h]) + (1 - h) * game - kappa * (1 + u + v)
    misprint = fourth + [0 * p, d * (1 - h) * (2 * p - 1)]
    fifth = np.reshape([r, s], (2, 1, 1)) + g * game - kappa * (u + v)
    for name, model, formula in (
        ("Eq. (4) as printed", job, misprint),
        ("Eq. (4) with v/(u + v) in its d term", job, fourth),
        ("Eq. (5) with k₁ = |N|", no_self, fifth),
    ):
        gap = np.abs(flow(model, "poisson-ode", u, v) - formula).max()
        paper.claim(f"{name}: gap from the Poisson average", 0, f"{gap:.1g}", gap < 1e-10)

    figure, axes = panels(1, 4)
    wide = {"space.neighbourhood": "square", "space.radius": 2}
    for name, model, overrides in (
        ("Eq. (4), |N| = 5 (Fig. 19)", job, {}),
        ("Eq. (4), |N| = 25", job, wide),
        ("Eq. (4), |N| = 25, κ = 0.02 (Conjecture 4.2)", job, {**wide, "parameters.kappa": 0.02}),
        ("Eq. (5), r = 0, s = 0.1", no_self, {}),
    ):
        points = coexistence(model, "poisson-ode", overrides)
        stable = [point["stability"] for point in points] == ["stable"]
        paper.claim(f"{name}: coexistence point", "stable", describe(points), stable)
    draw_flow(axes[0], job, "poisson-ode", (2, 4), "Fig. 19: Eq. (4)")
    draw_flow(axes[1], no_self, "poisson-ode", (0.2, 0.2), "Eq. (5)")

    limit = coexistence(job, "poisson-ode")[0]["at"]
    slow_spiral = {"run.approach": "poisson-pde", "run.until": 400, "output.snapshots": [400]}
    data = paper.run("base", SMALL_PDE | slow_spiral)
    draw_history(axes[2], history(data).sel(time=slice(150)), "Eq. (4) as a PDE")
    gap = np.abs(snapshots(data)[-1].values.T - limit).max()
    name = "Eq. (4), PDE: distance from that point (Conjecture 4.3)"
    paper.claim(name, "tends to 0", f"{gap:.1g}", gap < 1e-3)

    data = paper.run("fast-movement", reduced={"space.shape": [40, 40], "run.until": 250})
    rates = data["parameters.mu"].values
    found = np.array([levels(history(data, point), 50) for point in range(len(rates))])
    for index, name in enumerate(SPECIES):
        axes[3].errorbar(rates, *found[:, index, :2].T, fmt="o-", label=f"{name}s")
        axes[3].axhline(limit[index], color=PALETTE[index], linestyle="dashed")
    axes[3].set(title="lattice, and its limit", xlabel="μ", xscale="log", ylim=(0, None))
    axes[3].legend()
    doves = [Estimate(*level) for level in found[:, 1]]
    closing = all(np.diff(np.abs(found[:, 1, 0] - limit[1])) < 0)
    name = f"Doves on the lattice at μ = {both(rates)} (Claim 4.1)"
    paper.claim(name, f"tend to Eq. (4)'s {limit[1]:.3f}", both(doves), closing)
    paper.save(figure, "limits")


def mosaic(side: int) -> dict[str, dict[str, str]]:
    """An initial state pieced together from settled snapshots of Fig. 17's lattice."""
    frames = snapshots(lattices(), 2).sel(time=slice(SETTLED, None)).values
    across = -(-side // frames.shape[-1])
    pieces = np.random.default_rng(1).permutation(frames)[: across**2]
    whole = np.block([list(row) for row in np.split(pieces, across)])[:, :side, :side]
    for name, layer in zip(SPECIES, whole, strict=True):
        np.save(paper.out / f"mosaic-{name}.npy", layer)
    return {name: {"file": str(paper.out / f"mosaic-{name}.npy")} for name in SPECIES}


@paper.section
def large() -> None:
    # Settling from the 2, 8 start takes billions of events, so the reduced run starts settled.
    short = {"run.until": 16, "output.every": 0.25, "output.snapshots": [16]}
    data = paper.run(
        "case3-large", reduced=None if paper.full else short | {"initial": mosaic(2048)}
    )
    run, small = history(data), history(lattices(), 2).sel(time=slice(SETTLED, None))
    state = snapshots(data)[-1]
    # Blocks of 256x256 are far wider than a colony, and so are nearly independent.
    blocks = state.values.reshape(2, 8, 256, 8, 256).mean(axis=(2, 4))
    found = [mean_of(layer) for layer in blocks]
    name = f"Lattice, 2048², at time {state.time:g} (Conjecture 3.3)"
    paper.claim(name, "coexist", both(found), all(x.above(0) for x in found))

    span = paper.size(16, 100)
    ours = float(np.ptp(run.sel(species="hawk", time=slice(run.time[-1] - span, None)).values))
    hawks = small.sel(species="hawk").values
    usual = mean_of(
        np.ptp(hawks[: len(hawks) // (span + 1) * (span + 1)].reshape(-1, span + 1), axis=1)
    )
    words = f"{ours:.3f}, against {usual} on 150²"
    paper.claim(f"Its hawks' range over {span} units of time", "smaller", words, usual.above(ours))

    figure, axes = panels(1, 3, (2.8, 2.4))
    beside = small.assign_coords(time=small.time - SETTLED) if not paper.full else small
    draw_history(axes[0], beside.sel(time=slice(run.time[-1])), "", ":")
    draw_history(axes[0], run, "2048² (solid) and 150² (dotted)")
    coarse = state.coarsen(x=16, y=16).mean().sel(species="dove")
    figure.colorbar(axes[1].imshow(coarse, cmap="Blues", vmin=0), label="doves")
    axes[1].set(title="the whole lattice", xticks=[], yticks=[])
    draw_lattice(axes[2], state[:, :200, :200], "a 200² corner")
    paper.save(figure, "large")


if __name__ == "__main__":
    paper.main(__doc__)
