"""Equal species in three dimensions, where even the voter model keeps both."""

import xarray
from _figures import MARKERS, band, bars, margin, panels
from _paper import snapshots
from _verdicts import Result, every, within

from _neuhauser import (
    FLAT,
    SHARE,
    STEADY,
    TIME,
    UNLIKE,
    alike,
    coexists,
    is_product,
    named,
    ones,
    paper,
    picture,
    plane,
    unlike,
)
from hpcsim import PALETTE, mean_of

WINDOW = 64, 512  # of time, for the power


def run(alpha: float, share: float = 0.2) -> xarray.Dataset:
    reduced = {"space.shape": [40, 40, 40], "run.replicates": 12}
    settings = alike(alpha) | {"initial.one": share}
    return paper.run("cube", settings, reduced=reduced, quick={"space.shape": [6, 6, 6]})


def ends_near(data: xarray.Dataset, share: float, distance: float) -> Result:
    late = data.density.sel(point=0, species="one", time=slice(256, None)).mean("time")
    return within(mean_of(late), share, distance)


def cube() -> None:
    figure, axes = panels(1, 3, (2.4, 2.2))
    runs = {alpha: run(alpha) for alpha in (0.5, 0.8, 0.95, 1)}
    for (alpha, data), colour in zip(runs.items(), (*PALETTE[:3], "k"), strict=True):
        share = data.density.sel(point=0, species="one")
        band(axes[0], data.time, share, color=colour, label=named(alpha))
    margin(axes[0], 0.45, 0.55)
    axes[0].set(xlabel=TIME, ylabel=SHARE, title="three dimensions")
    axes[0].legend(loc="center right")

    even = run(1, 0.5)
    voters = {"three dimensions": (snapshots(even).time.values, ones(even)), "plane": plane(1)}
    for (label, (times, fields)), colour, marker in zip(
        voters.items(), ("k", PALETTE[4]), MARKERS, strict=False
    ):
        shares = list(map(mean_of, unlike(fields).T))
        bars(axes[1], times, shares, color=colour, marker=marker, linestyle="-", label=label)
        level = shares[list(times).index(WINDOW[0])].value
        low, high = (level * (WINDOW[1] / WINDOW[0]) ** power for power in (-FLAT, FLAT))
        axes[1].fill_between(WINDOW, [level, low], [level, high], color=colour, alpha=0.18, lw=0)
    axes[1].set(xlabel=TIME, ylabel=UNLIKE, xscale="log", title="the voter model")
    axes[1].legend(loc="center right", bbox_to_anchor=(1, 0.6))
    picture(axes[2], voters["three dimensions"][1][0, -1, 0], r"a slice, $\alpha$ = 1, $t$ = 512")
    paper.save(figure, "cube")

    paper.claim(
        "In three dimensions, α = 0 leads to product measure (the remark on Theorem 1)",
        "the 1's and the unlike neighbours are within 0.02 of 0.5; 0.5",
        is_product(ones(run(0)), 1),
        ("α = 0.5", is_product(ones(runs[0.5]), 1)),
    )
    paper.claim(
        "They coexist there for α = 0.5; 0.8; 0.95 (Conjecture 1)",
        "from 0.2, the share of 1's comes within 0.05 of 0.5",
        every(*(ends_near(runs[alpha], 0.5, 0.05) for alpha in (0.5, 0.8, 0.95))),
        ("the voter model", ends_near(runs[1], 0.5, 0.05)),
    )
    ours, control = (coexists(one, WINDOW) for one in voters.values())
    paper.claim("The voter model does not cluster there", STEADY, ours, ("the plane", control))
    paper.claim(
        "It keeps the share that it starts with",
        "the share of 1's stays within 0.1 of 0.2",
        ends_near(runs[1], 0.2, 0.1),
        ("α = 0.95", ends_near(runs[0.95], 0.2, 0.1)),
    )
