"""Case 3 on lattices of several sizes: Figs. 15 to 18, and Conjecture 3.3."""

import xarray
from _figures import bars, legend_above, panels
from _hawk_dove import both, draw_lattice, history
from _paper import Overrides, snapshots
from _verdicts import Result, between, ratio, settles

from _durrett import KEEPS, course, paper
from _durrett.case3 import SETTLED, hawks_lost
from hpcsim import PALETTE, Estimate, mean_of


def lattices(job: str = "case3-lattice", overrides: Overrides = None) -> xarray.Dataset:
    quick = {"sweep.space.shape": [[side, side] for side in (10, 12, 14)]}
    return paper.run(job, overrides, reduced={"run.until": 800}, quick=quick)


def swing(data: xarray.Dataset, point: int, times: slice = slice(SETTLED, None)) -> Estimate:
    """The standard deviation in time of the hawks' density, over its mean."""
    hawks = data.density.sel(point=point, species="hawk", time=times)
    return mean_of(hawks.std("time") / hawks.mean("time").where(hawks[:, -1] > 0))


def oscillations() -> None:
    figure, axes = panels(2, 3)
    data, nearest = lattices(), lattices("case3-nearest")
    for point, title in enumerate(("15: 50²", "16: 100²", "17: 150²")):
        course(axes[point], history(data, point).sel(time=slice(600)), f"Fig. {title}, 5×5")
    course(axes[3], history(nearest).sel(time=slice(600)), "Fig. 18: 50², five sites")
    course(axes[4], history(nearest, 1).sel(time=slice(600)), "Fig. 18: 100², five sites")
    for panel in axes[:5]:
        panel.set_ylim(0, 7)
    legend_above(figure, axes[0])
    for runs, label, colour, style in (
        (data, "5×5", PALETTE[2], "o-"),
        (nearest, "five sites", PALETTE[4], "s--"),
    ):
        swings = [swing(runs, int(point)) for point in runs.point]
        bars(axes[5], runs.sites**0.5, swings, style, color=colour, label=label)
    axes[5].set(xlabel="side of the lattice", ylabel="hawks' swing", ylim=(0, None))
    axes[5].legend()
    paper.save(figure, "oscillations")

    paper.claim(
        "They coexist on the 150² lattice (Fig. 17)",
        f"{KEEPS}, from time {SETTLED} to {float(data.time[-1]):,g}",
        settles(data.density[2], SETTLED),
        hawks_lost(),
    )
    early = slice(30)
    paper.claim(
        "Oscillations fall with size (Figs. 15 to 17)",
        "the swing on 150² is under half that on 50²",
        between(ratio(swing(data, 2), swing(data, 0)), high=0.5),
        ("up to time 30", between(ratio(swing(data, 2, early), swing(data, 0, early)), high=0.5)),
    )
    wider = lattices(overrides={"space.radius": 3, "sweep.space.shape": [[100, 100]]})
    paper.claim(
        "They almost vanish with five sites (Fig. 18)",
        "on 100², the swing is under half that with 5×5",
        between(ratio(swing(nearest, 1), swing(data, 1)), high=0.5),
        ("7×7", between(ratio(swing(wider, 0), swing(data, 1)), high=0.5)),
    )


def large() -> None:
    def is_level(run: xarray.DataArray) -> Result:
        late = run.sel(time=slice(400, 600))
        ranges = ((late.max("time") - late.min("time")) / late.mean("time")).values
        words = f"{both(late.mean('time'))}; ranges {ranges[0]:.1%}, {ranges[1]:.1%}"
        return Result(words, ranges.max() < 0.1)

    data = paper.run("case3-large", quick={"space.shape": [32, 32], "run.replicates": 1})
    run, small = history(data), history(lattices(), 2).sel(time=slice(600))
    paper.claim(
        "On a very large lattice, 2048², the densities level off (Conjecture 3.3)",
        "from time 400 to 600, each one's range is under 10% of its mean",
        is_level(run),
        ("150²", is_level(small)),
    )

    figure, axes = panels(1, 3, (2.5, 2.2))
    course(axes[0], small, "", ":")
    course(axes[0], run, "2048² (solid) and 150² (dotted)")
    axes[0].legend(handles=axes[0].lines[2:])
    state = snapshots(data)[-1]
    coarse = state.coarsen(x=16, y=16).mean().sel(species="dove")
    figure.colorbar(axes[1].imshow(coarse, cmap="Blues", vmin=0), label="doves per site")
    axes[1].set(title="the whole lattice, $t$ = 600", xticks=[], yticks=[])
    draw_lattice(axes[2], state[:, :200, :200], "a 200² corner")
    paper.save(figure, "large")
