"""Neuhauser and Pacala (1999): a spatial Lotka-Volterra model with interspecific competition."""

import random
from typing import Any

import numpy as np
import xarray
from _dual import dual
from _shared import Paper, panels, snapshots
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from numpy.typing import NDArray

import hpcsim
from hpcsim import GREY, PALETTE, Estimate, mean_of

Array = NDArray[Any]
paper = Paper("neuhauser-pacala")
N = 8  # neighbours on the plane, with radius 1
OUTCOMES = {
    "1's win": "#F2B58A",
    "2's win": "#9CCBEA",
    "both stay": "#9AD8BE",
    "the majority wins": "#E5C3D8",
    "undecided": "#FFFFFF",
}
ONE, TWO, BOTH, FOUNDER, UNDECIDED = range(len(OUTCOMES))


def alike(alpha: float) -> dict[str, float]:
    return {"parameters.alpha12": alpha, "parameters.alpha21": alpha}


def ones(data: xarray.Dataset, point: int = 0) -> Array:
    """Where the 1's are, by replicate, snapshot and site."""
    return np.array([snapshots(data, point, int(r)).values == 0 for r in data.replicate])


def unlike(fields: Array, distance: int = 1) -> Array:
    """The share of pairs at that distance along an axis that differ, by replicate and snapshot."""
    sides = tuple(range(2, fields.ndim))
    return np.mean([(fields != np.roll(fields, distance, a)).mean(sides) for a in sides], axis=0)


def left(data: xarray.Dataset) -> Array:
    """Who is there at the end: ONE, TWO or BOTH, by point and replicate."""
    lost = data.extinction_time.notnull()
    return np.select([lost.sel(species="two"), lost.sel(species="one")], [ONE, TWO], BOTH)


def twos_win_above(a21: Array, lam: float) -> Array:
    """The bound on alpha12 of Theorem 4."""
    low, high = (N - 1 + a21) / (lam * (N - 1) + 1), (lam - 1 + N) / lam * a21 - N + 1
    return np.select([a21 <= 1 / lam, a21 <= lam], [low, a21], high)


def ones_win_below(a21: Array, lam: float) -> Array:
    """The bound on alpha12 of Theorem 5, or of Corollary 1 if lambda is 1."""
    scale = lam * (N - 1) + 1
    second = (a21 + N - 1) / scale
    if lam == 1:
        return np.minimum(N * a21 - N + 1, second)
    first = ((N + lam - 1) * a21 - (N - 1) ** 2 * (lam**2 - 1)) / (lam * scale)
    return np.where(a21 > 1 / lam, np.minimum(first, second), -1)


@paper.section
def phases() -> None:
    """Fig. 1, and its like for lambda above 1, over the simulated outcomes."""
    data = paper.run("phases", reduced={"space.shape": [40, 40], "run.until": 800})
    lambdas, alphas = (np.unique(data[f"parameters.{key}"]) for key in ("lambda", "alpha12"))
    results = left(data).reshape(len(lambdas), 2, len(alphas), len(alphas))
    a21, a12 = np.meshgrid(alphas, alphas)
    figure, axes = panels(1, 2, (3.2, 3.3))
    for ax, lam, (few, many) in zip(axes, lambdas, results, strict=True):
        founder = (few == TWO) & (many == ONE)
        outcome = np.select([few == many, founder], [few, FOUNDER], UNDECIDED)
        colours = ListedColormap(list(OUTCOMES.values()))
        ax.pcolormesh(alphas, alphas, outcome, cmap=colours, vmin=-0.5, vmax=UNDECIDED + 0.5)
        ax.axhline(1 / lam, color=GREY, ls="--", lw=0.8, label="mean field")
        ax.axvline(lam, color=GREY, ls="--", lw=0.8)
        x = np.linspace(0, alphas[-1] + 0.05, 1000)
        ax.plot(x, twos_win_above(x, lam), "k", label="Theorems 4 and 5")
        ax.plot(x, ones_win_below(x, lam), "k")
        ax.set(xlim=(0, x[-1]), ylim=(0, x[-1]), xlabel="α21", ylabel="α12", title=f"λ = {lam:g}")

        for name, winner, inside in (
            ("Theorem 4", TWO, a12 > twos_win_above(a21, lam) + 1e-9),
            ("Corollary 1" if lam == 1 else "Theorem 5", ONE, a12 < ones_win_below(a21, lam)),
        ):
            won = int((outcome[inside] == winner).sum())
            lost = int(((few == 1 - winner) | (many == 1 - winner))[inside].sum())
            paper.claim(
                f"{name}, λ = {lam:g}: the {winner + 1}'s take over",
                "everywhere within the bound",
                f"from both starts at {won} of {inside.sum()} points; they lose at {lost}",
                won > 0 and lost == 0,
            )
        for name, kept, inside in (
            ("coexistence", BOTH, (a21 < lam) & (a12 < 1 / lam)),
            ("founder control", FOUNDER, (a21 > lam) & (a12 > 1 / lam)),
        ):
            won = [int((outcome[inside] == winner).sum()) for winner in (ONE, TWO)]
            paper.claim(
                f"λ = {lam:g}: the region of {name}",
                "smaller than in the mean field",
                f"of its {inside.sum()} points, {(outcome[inside] == kept).sum()} remain; "
                f"the 1's take {won[0]} and the 2's {won[1]}",
                min(won) > 0,
            )
    keys = [Patch(fc=colour, ec=GREY, lw=0.3, label=name) for name, colour in OUTCOMES.items()]
    keys += axes[0].get_legend_handles_labels()[0]
    figure.legend(handles=keys, loc="outside lower center", ncols=4)
    paper.save(figure, "phases")


def ring(alpha: float, radius: int, share: float = 0.5) -> tuple[Array, Array]:
    """The snapshots' times, and the 1's in them."""
    settings = alike(alpha) | {"space.radius": radius, "initial.one": share}
    data = paper.run("ring", settings, reduced={"space.shape": [2048], "run.replicates": 8})
    return snapshots(data).time.values, ones(data)


def plane(alpha: float) -> tuple[Array, Array]:
    reduced = {"space.shape": [128, 128], "run.until": 1024, "run.replicates": 6}
    data = paper.run("symmetric", alike(alpha), reduced=reduced)
    return snapshots(data).time.values, ones(data)


def late_exponent(times: Array, fields: Array) -> Estimate:
    """The power of time that the interface density follows, at the end of the run."""
    # Runs on the plane are shorter, and at α = 0.95 their clusters grow until about t = 256.
    first = -3 if fields.ndim == 3 else -2
    early, late = unlike(fields)[:, [first, -1]].T
    span = np.log(times[-1] / times[first])
    spread = mean_of(late / late.mean() - early / early.mean()).se
    return Estimate(np.log(late.mean() / early.mean()) / span, spread / span)


@paper.section
def theorems() -> None:
    """Theorems 1 and 2."""
    reduced = {"space.shape": [64, 64], "run.until": 500, "output.snapshots": [500]}
    data = paper.run("product", reduced=reduced)
    cases = [(f"plane, λ = {lam:g}", lam, ones(data, point))
             for point, lam in enumerate(data["parameters.lambda"].values)]  # fmt: skip
    cases.insert(1, ("ring of radius 2", 1, ring(0, 2, 0.1)[1]))
    for name, lam, fields in cases:
        p = 1 / (1 + lam)
        share, differ = mean_of([f[-1].mean() for f in fields]), mean_of(unlike(fields)[:, -1])
        source = "Theorem 1(a)" if lam == 1 else "Conjectured after (*)"
        paper.claim(
            f"{source}, {name}: product measure at α = 0. The 1's; unlike neighbours",
            f"{p:.4g}; {2 * p * (1 - p):.4g}",
            f"{share}; {differ}",
            share.near(p) and differ.near(2 * p * (1 - p)),
        )
    on_plane, on_ring = (mean_of(unlike(run[1])[:, -1]) for run in (plane(0.2), ring(0.2, 2)))
    paper.claim(
        "Theorem 1(b): coexistence at α = 0.2. Unlike neighbours on the plane; ring of radius 2",
        "stay above 0",
        f"{on_plane}; {on_ring}",
        all(late_exponent(*run).near(0) for run in (plane(0.2), ring(0.2, 2))),
    )

    fields = ring(0, 1, 0.1)[1]
    edges = fields != np.roll(fields, 1, axis=-1)
    theta = edges.mean(axis=-1)
    pairs = (edges & np.roll(edges, 1, axis=-1)).mean(axis=-1) / theta**2
    before, after = mean_of(pairs[:, 0]), mean_of(pairs[:, -2:].mean(axis=1))
    drift = np.abs(theta - theta[:, :1]).max()
    paper.claim(
        "Theorem 2(a): the boundaries keep their density θ. Adjacent boundaries, over θ²",
        "change 0; tends to 1",
        f"change {drift:g}; from {before} to {after}",
        drift == 0 and after.near(1),
    )
    exponent = late_exponent(*ring(0.2, 1))
    paper.claim(
        "Theorem 2(b): nearest neighbours on a ring cluster at α = 0.2",
        "boundaries vanish",
        f"as t to the power {exponent}",
        Estimate(0, 0).above(exponent),
    )


@paper.section
def segregation() -> None:
    """Theorem 3 and Conjecture 1."""
    figure, axes = panels(2, 3, (2.4, 2.1))
    shown = dict(zip((0.5, 0.95, 1), axes, strict=False))
    alphas, distances, differ, exponents = (0.5, 0.8, 0.95, 0.99, 1), range(1, 33), [], {}
    for alpha, colour in zip(alphas, PALETTE, strict=False):
        times, fields = plane(alpha)
        if alpha in shown:
            shown[alpha].imshow(fields[0, -1], cmap=ListedColormap(PALETTE[1::-1]))
            shown[alpha].set_title(f"α = {alpha:g}, t = {times[-1]:g}")
            shown[alpha].axis("off")
        by_distance = [mean_of(unlike(fields[:, -1:], d)) for d in distances]
        axes[3].plot(distances, [e.value for e in by_distance], color=colour, label=f"α = {alpha}")
        axes[4].semilogx(times, unlike(fields).mean(axis=0), "o-", color=colour)
        differ.append(mean_of(unlike(fields[:, -2:], 2).mean(axis=1)))
        exponents[alpha] = late_exponent(times, fields)
    axes[3].set(xlabel="distance", ylabel="unlike pairs", title="plane")
    axes[4].set(xlabel="time", ylabel="unlike neighbours", title="plane")
    axes[3].legend(ncols=2, columnspacing=0.8, handlelength=1)
    paper.claim(
        f"Theorem 3: unlike pairs two sites apart, α = {', '.join(map(str, alphas[:-1]))}",
        "fall as α nears 1",
        "; ".join(map(str, differ[:-1])),
        all(a.above(b) for a, b in zip(differ[:-2], differ[1:-1], strict=True)),
    )
    paper.claim(
        "Conjecture 1, plane: power of t in the unlike neighbours, α = 0.5, 0.8, 0.95",
        "0",
        "; ".join(str(exponents[a]) for a in alphas[:3]) + f" (the voter model: {exponents[1]})",
        all(exponents[alpha].near(0) for alpha in alphas[:3]),
    )

    exponents = {}
    for alpha, colour in zip((0.2, 0.5, 0.8), (PALETTE[5], *PALETTE[:2]), strict=True):
        times, fields = ring(alpha, 2)
        share = unlike(fields).mean(axis=0)
        axes[5].loglog(times[1:], share[1:], "o-", color=colour, label=f"α = {alpha}")
        exponents[alpha] = late_exponent(times, fields)
    axes[5].set(xlabel="time", ylabel="unlike neighbours", title="ring, radius 2")
    axes[5].legend()
    paper.claim(
        "Conjecture 1, ring of radius 2: the same power, α = 0.2, 0.5, 0.8",
        "0",
        "; ".join(str(exponents[alpha]) for alpha in exponents),
        all(exponent.near(0) for exponent in exponents.values()),
    )
    paper.save(figure, "segregation")


def long_range(ax: Any) -> None:
    data = paper.run("long-range", reduced={"space.shape": [96, 96], "run.replicates": 8})
    fixed = hpcsim.equilibria(paper.job("long-range"), {"space.radius": 1})["equilibria"]
    (limit,) = (point["density"]["one"] for point in fixed if point["stability"] == "stable")
    sizes = (2 * data["space.radius"].values + 1) ** 2 - 1
    late = data.density.sel(species="one", time=slice(100, None)).mean("time").values
    shares = [mean_of(row) for row in late]
    ax.errorbar(1 / sizes, *np.transpose(shares)[:2], fmt="o", label="lattice")
    ax.axhline(limit, color=GREY, ls="--", label="mean field")
    ax.set(xlabel="1 / neighbours", ylabel="share of 1's", title="long range", xlim=(0, None))
    ax.legend(loc="lower left")
    # The gap is linear in 1 / N only at the largest radii. Each replicate gives its own intercept,
    # as the radii share their seeds.
    intercept = mean_of(np.polyfit(1 / sizes[-2:], late[-2:], 1)[1])
    paper.claim(
        "(*): the 1's at λ = 1.5, α = 0.5, with radius 1, 2, 4, 8",
        f"tend to {limit:.4g}",
        f"{'; '.join(map(str, shares))}; from the last two, {intercept}",
        intercept.near(limit),
    )
    fields = ones(data, len(sizes) - 1)
    share = fields.mean(axis=(2, 3))
    ratio = mean_of(unlike(fields) / (2 * share * (1 - share)))
    paper.claim(
        "(*): unlike neighbours at radius 8, over those of product measure",
        "close to 1 (we ask for 1%)",
        ratio,
        ratio.near(1, slack=0.01),
    )


def duality(ax: Any) -> None:
    samples, scores, wrong = paper.size(50_000, 400_000), [], []
    for colour, (alpha, start) in zip(
        PALETTE,
        [(0.0, [(2, 0), (3, 1)]), (0.5, [(1, 0), (2, 1), (3, 0)]), (0.9, [(2, 0), (2, 1)])],
        strict=False,
    ):
        data = paper.run("duality", alike(alpha), reduced={"run.replicates": 16})
        times, fields = snapshots(data).time.values, ones(data)
        odd = sum(np.roll(fields[:, :, y], -x, axis=-1).astype(int) for y, x in start) % 2
        forward = np.array([mean_of(column) for column in odd.mean(axis=-1).T])

        # The second dual has the wrong alpha, to show that the test can fail.
        for value, found in (alpha + 0.1, wrong), (alpha, scores):
            rng = random.Random(1)
            paths = (dual(start, value, fields.shape[2:], times, rng) for _ in range(samples))
            odd = np.array([[sum(y < 3 for y, _ in sites) % 2 for sites in path] for path in paths])
            backward = np.array([mean_of(column) for column in odd.T])
            errors = np.hypot(forward[:, 1], backward[:, 1])
            found.extend(np.abs(forward[:, 0] - backward[:, 0]) / errors)
        ax.plot(times, forward[:, 0], color=colour, label=f"α = {alpha:g}")
        ax.errorbar(times, *backward.T[:2], fmt="o", color=colour)
        paper.claim(
            f"Eq. (3.4), α = {alpha:g}, {len(start)} sites in B: forward; dual, at t = 1",
            "equal",
            f"{Estimate(*forward[1])}; {Estimate(*backward[1])}",
            max(scores[-len(times) :]) < 3,
        )
    paper.claim(
        f"Eq. (3.4): the largest of all {len(scores)} differences, in standard errors",
        "0",
        f"{max(scores):.1f} (with the dual's α off by 0.1: {max(wrong):.1f})",
        max(scores) < 3 < max(wrong),
    )
    ax.set(xlabel="time", ylabel="chance of an odd overlap", title="forward (lines), dual (dots)")
    ax.legend()


def founders(ax: Any) -> None:
    small = {"space.shape": [96, 96], "run.replicates": 8}
    band = {"initial.region[1].to": [24, 96]}
    data = paper.run("founders", reduced=small | band)
    scattered = paper.run("founders", {"initial": {"one": 0.25}}, reduced=small)
    alphas = data["parameters.alpha21"].values
    for point, (alpha, colour) in enumerate(zip(alphas, PALETTE, strict=False)):
        share = data.density.sel(species="one")[point]
        lines = ax.plot(data.time / 1000, share.T, color=colour, lw=0.5)
        lines[0].set_label(f"α21 = {alpha:g}")
    ax.set(xlabel="time / 1000", ylabel="share of 1's", title="a band of 1's, α12 = 2")
    ax.legend()
    stronger = np.where(alphas > 2, ONE, TWO)[:, None]
    won = left(data) == stronger
    paper.claim(
        f"Conjecture 2: α12 = 2, α21 = {', '.join(f'{a:g}' for a in alphas)}, from a band of 1's",
        "the stronger species wins",
        f"in {won.sum()} of {won.size} runs",
        won.all(),
    )
    won = (left(scattered) == ONE)[alphas > 2]
    paper.claim(
        "The same, where the 1's are stronger but start scattered",
        "no claim for a finite lattice",
        f"they win {won.sum()} of {won.size} runs",
        None,
    )


@paper.section
def limits() -> None:
    """The long-range limit, the duality relation and Conjecture 2."""
    figure, axes = panels(1, 3, (2.4, 2.1))
    for part, ax in zip((long_range, duality, founders), axes, strict=True):
        part(ax)
    paper.save(figure, "limits")


if __name__ == "__main__":
    paper.main(__doc__)
