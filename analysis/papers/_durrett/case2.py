"""Case 2, in which each species does best among its own kind: Figs. 5 to 10."""

import numpy as np
import xarray
from _figures import legend_above, panels
from _hawk_dove import draw_lattice, history, points_are
from _paper import Overrides, snapshots
from _verdicts import Result, between, likelier_than, readings

import hpcsim
from _durrett import (
    NEIGHBOURHOODS,
    PDE,
    TINY,
    WIDE,
    course,
    loses,
    losses,
    paper,
    portrait,
    start,
)
from hpcsim import mean_of

#: For each figure of the patch model: its start, the species lost, and the printed time of loss.
PATCHES = {"Fig. 6": ((5, 5), "hawk", 211), "Fig. 7": ((7, 3), "dove", 237)}


def patches(first: tuple[int, int]) -> xarray.Dataset:
    """Point 0 has kappa = 0.8, and point 1 has 0.08."""
    return paper.run("case2-patch", start(*first), reduced={"run.replicates": 40}, quick=TINY)


def lattice(overrides: Overrides = None, runs: int = 12, until: int = 400) -> xarray.Dataset:
    settings = {"run.replicates": runs, "run.until": until, **(overrides or {})}
    return paper.run("case2-lattice", settings, quick=TINY | {"run.until": 400})


def doves_win(data: xarray.Dataset) -> Result:
    times = losses(data, "hawk")
    found = likelier_than(0.01, np.isfinite(times))
    when = f", at {mean_of(times)}" if np.isfinite(times).any() else ""
    return Result(found.words + when, found.passed)


def doves_gain(data: xarray.Dataset) -> Result:
    doves = data.density[0].sel(species="dove")
    gaining = doves.sel(time=400) > doves.sel(time=200)
    return likelier_than(0.01, gaining | np.isfinite(losses(data, "hawk")))


def case2() -> None:
    figure, axes = panels(2, 3)
    portrait(axes[0], "case2-lattice", "ode", (11, 11), "Fig. 5: ODE")
    paper.claim(
        "Case 2: the ODE's point of coexistence is a saddle (Fig. 5)",
        "there is one point, a saddle",
        points_are(["saddle"], paper.job("case2-lattice"), "ode"),
        ("case 1", points_are(["saddle"], paper.job("case1-lattice"), "ode")),
    )

    runs = [patches(first) for first, *_ in PATCHES.values()]
    for index, (name, ((hawk, dove), loser, _)) in enumerate(PATCHES.items()):
        course(axes[1 + index], history(runs[index], 1), f"{name}: patches from {hawk}, {dove}")
        paper.claim(
            f"Patches from {hawk}, {dove} lose the {loser}s ({name}), reading κ as 0.08†",
            "most runs do",
            loses(runs[index], loser, 1),
            ("the other start", loses(runs[1 - index], loser, 1)),
        )

    # Each of the paper's figures is one run, so a rare outcome is enough to bear it out.
    eight, wide = lattice(runs=100, until=4500), lattice(WIDE, runs=20, until=4500)
    patched = {"run.approach": "patch", "space.shape": [50, 50], "run.seed": 6}
    mixed = lattice(patched, runs=700, until=4500)
    rule, control = "over 1% of runs lose every hawk by time 4500", doves_win(mixed)
    claim = "Doves can win on 100² from 10, 5 (Fig. 8), with five sites"
    paper.claim(claim, rule, doves_win(eight), ("2,500 patches", control))
    found = readings({"five sites": doves_win(eight), "5×5": doves_win(wide)})
    paper.claim("They can with either neighbourhood", rule, found, ("2,500 patches", control))

    nine = {name: lattice(start(11, 4) | one) for name, one in NEIGHBOURHOODS.items()}
    slow = lattice({"parameters.mu": 0.1, "space.shape": [50, 50]})
    paper.claim(
        "Hawks win on 100² from 11, 4 (Fig. 9)",
        "most runs lose the doves by time 400",
        readings({name: loses(data, "dove") for name, data in nine.items()}),
        ("50² from 10, 5, μ = 0.1", loses(slow, "dove")),
    )
    ten = lattice(
        start(11, 4) | {"space.shape": [200, 200]}, runs=30, until=paper.size(400, 400, 4500)
    )
    paper.claim(
        "Doves can recover on 200² from that start (Fig. 10), with five sites",
        "they are gaining at time 400 in over 1% of runs",
        doves_gain(ten),
        ("2,500 patches", doves_gain(mixed)),
    )

    titles = ("Fig. 8: 100² from 10, 5", "Fig. 9: 100² from 11, 4", "Fig. 10: 200² from 11, 4")
    for panel, title, data in zip(axes[3:], titles, (eight, nine["five sites"], ten), strict=True):
        for replicate in data.replicate.values:
            course(panel, history(data, 0, replicate), title, linewidth=0.4)
    legend_above(figure, axes[1])
    paper.save(figure, "case2")


def pocket() -> None:
    def advances(overrides: Overrides = None) -> Result:
        path = paper.run("case2-front", overrides, quick={"run.replicates": 1}).attrs["path"]
        speed = hpcsim.spatial(path, front="dove")["fronts"][0]["speed"]
        return Result("no front", None) if speed is None else between(round(speed, 4), 0.01)

    paper.claim(
        "In the PDE, a front moves in the doves' favour",
        "its speed is above 0.01",
        advances(),
        ("a = d", advances({"parameters.a": 0.8})),
    )

    figure, axes = panels(2, 3)
    speck = {"initial.region[1].to": [19, 19]}
    short = {"run.until": 400, "run.replicates": 1}
    data, small = (paper.run("case2-pocket", given, quick=short) for given in ({}, speck))
    for panel, state in zip(axes[:3], snapshots(data)[::2], strict=False):
        draw_lattice(panel, state, f"lattice, $t$ = {state.time:g}")
    course(axes[3], history(data), "lattice, with the pocket")
    paper.claim(
        "A large pocket of doves, 18² in 48², takes over the lattice",
        "most runs lose the hawks",
        loses(data, "hawk"),
        ("a 4² pocket", loses(small, "hawk")),
    )

    settings = PDE | start(10, 5) | {"run.until": 800, "space.shape": [48, 48], "output.every": 2}
    jobs = ("case2-pocket", "case2-lattice")
    runs = [history(paper.run(job, settings, quick=short)) for job in jobs]
    course(axes[4], runs[0], "PDE from 10, 5, with the pocket")
    course(axes[5], runs[1], "PDE from 10, 5, with none")
    ours, control = (Result(f"{run.values[-1, 0]:.2g}", run[-1, 0] < 1e-6) for run in runs)
    claim = "It takes over the PDE, set into the start 10, 5 (Theorem 2.2)"
    paper.claim(claim, "hawks are below 1e-6 at time 800", ours, ("no pocket", control))
    why = "from some starts a pocket is too rare to see"
    paper.untested("Doves win from any start on the infinite lattice (Conjecture 2.3)", why)
    legend_above(figure, axes[3])
    paper.save(figure, "pocket")
