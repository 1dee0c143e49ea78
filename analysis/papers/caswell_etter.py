"""Caswell and Etter (1999): cellular automata for competition in patchy environments."""

from itertools import product
from typing import Any

import numpy as np
import xarray
from _shared import Paper, panels, snapshots
from _succession import critical_dispersal, stopping_step
from matplotlib.colors import ListedColormap

import hpcsim
from hpcsim import GREY, PALETTE, Estimate, mean_of

paper = Paper("caswell-etter")
MODELS = ("facilitation", "inhibition", "tolerance")
STATES = {"empty": "#FFFFFF", "winner_only": "#0072B2", "loser_only": "#F0C000", "both": "#C0392B"}
MAP = {"run.approach": "ode", "run.replicates": 1, "run.stop_when_extinct": []}
RANGES = {
    "pd": [0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9],
    "pc": [0.01, 0.05, 0.1, 0.15, 0.3, 0.6],
    "d1": [0.5, 1, 1.5, 2, 3, 5],
    "d2": [0.5, 1.5, 2, 2.5, 3.5, 5],
}


def listed(values: Any, form: str = "") -> str:
    return "; ".join(format(value, form) if form else str(value) for value in values)


def landscape(ax: Any, states: Any, title: str, **options: Any) -> None:
    colours = ListedColormap(list(STATES.values()))
    ax.imshow(states, cmap=colours, vmin=-0.5, vmax=3.5, interpolation="nearest", **options)
    ax.set(title=title, xticks=[], yticks=[])
    ax.spines[:].set_visible(True)


@paper.section
def growth() -> None:
    """Figs. 2 to 4. A cut through space and time stands in for their solid blocks."""
    figure, axes = panels(3, 4, (1.5, 1.55))
    runs, patchiness = {model: paper.run("growth", use=model) for model in MODELS}, []
    for row, (model, data) in enumerate(runs.items()):
        frames = snapshots(data)
        for ax, time in zip(axes[4 * row :], (20, 60, 200), strict=False):
            landscape(ax, frames.sel(time=time), f"step {time}")
        landscape(axes[4 * row + 3], frames[:, 0].T, "one row, over time", aspect="auto")
        axes[4 * row].set_ylabel(model)
        (found,) = hpcsim.spatial(data.attrs["path"], times=[200], max_distance=5)["patterns"]
        patchiness.append(Estimate(found["tau"][-1], found["tau_se"][-1]))
    paper.save(figure, "growth")

    rare = (runs["facilitation"].density[0] < 0.25).sum("time")
    loser, winner = (mean_of(rare.sel(species=name)) for name in ("loser", "winner"))
    paper.claim(
        "Fig. 2: steps until the loser, and the winner, hold a quarter of the patches",
        "the loser spreads first",
        listed([loser, winner]),
        winner.above(loser),
    )
    paper.claim(
        "Figs. 2 to 4: τ at distance 5 after 200 steps (F; I; T)",
        "clumps last longest in I",
        listed(map(rounded, patchiness)),
        patchiness[1].above(patchiness[0]) and patchiness[1].above(patchiness[2]),
    )


def rounded(tau: Estimate) -> str:
    return str(tau) if tau.value > 1e-3 else "under 0.001"


def by_their_rule(run: xarray.Dataset) -> Estimate:
    """The loser's share over the 100 steps after the rule stops a run; NaN if it never does.

    The error is the scatter of such means, from there to the end of the run.
    """
    shares = run.density.sel(species=list(STATES)).dropna("time").values
    loser, stop = shares[:, 2:].sum(axis=1), stopping_step(shares)
    if stop is None or stop + 100 >= len(loser):
        return Estimate(0.0, 0.0) if loser[-1] == 0 else Estimate()
    rest = loser[stop + 1 :]
    blocks = rest[: len(rest) // 100 * 100].reshape(-1, 100).mean(axis=1)
    return Estimate(blocks[0], blocks.std(ddof=1) if len(blocks) > 1 else np.nan)


def map_shares(model: str, key: str, values: Any) -> Any:
    until = paper.size(500, 5000)
    settings = {f"sweep.parameters.{key}": values, "run.until": until, "output.every": until}
    return paper.run("equilibria", MAP | settings, use=model).density.sel(species="loser")[:, 0, -1]


@paper.section
def equilibria() -> None:
    """Figs. 5 to 7."""
    figure, axes = panels(1, 4, (1.9, 2.0), sharey=True)
    lattice, mixed = {}, {}
    for (ax, (key, values)), (model, colour) in product(
        zip(axes, RANGES.items(), strict=True), zip(MODELS, PALETTE, strict=False)
    ):
        sweep = {f"sweep.parameters.{key}": values}
        data = paper.run("equilibria", sweep, reduced={"run.until": 1800}, use=model)
        lattice[model, key] = [by_their_rule(data.isel(point=i, replicate=0)) for i in data.point]
        fine = np.union1d(values, np.linspace(values[0], values[-1], paper.size(10, 40)).round(3))
        curve = map_shares(model, key, fine.tolist()).values
        mixed[model, key] = curve[np.isin(fine, values)]
        ax.plot(fine, curve, color=colour, label=model)
        ax.plot(values, [e.value for e in lattice[model, key]], "o", color=colour, mfc="none", ms=4)
        ax.set_xlabel(key)
    axes[0].set_ylabel("share with the loser")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    paper.save(figure, "equilibria")

    peaks = [RANGES["pd"][np.nanargmax([e.value for e in lattice[m, "pd"]])] for m in MODELS]
    paper.claim(
        "Figs. 5 to 7: the pd that is best for the loser (F; I; T)",
        "intermediate",
        listed(peaks),
        all(RANGES["pd"][0] < peak < RANGES["pd"][-1] for peak in peaks),
    )
    steps = [
        (a, b) if key == "d2" else (b, a)
        for (_, key), row in lattice.items()
        for a, b in zip(row, row[1:], strict=False)
        if key != "pd" and np.isfinite([a.value, a.se, b.value, b.se]).all()
    ]
    against = sum(a.above(b) for a, b in steps)
    paper.claim(
        "The loser falls with pc and d1, and rises with d2",
        "in all three models",
        f"{against} of {len(steps)} steps go the other way",
        against == 0,
    )
    gaps = [
        np.concatenate([np.array(lattice[model, key])[:, 0] - mixed[model, key] for key in RANGES])
        for model in MODELS
    ]
    typical = [np.nanmean(gap) for gap in gaps]
    paper.claim(
        f"Automaton less map, averaged over the {np.isfinite(gaps).sum()} settled runs (F; I; T)",
        "closest in F; lower in I and T",
        listed(typical, ".3f"),
        max(typical[1:]) < -abs(typical[0]),
    )
    base = RANGES["d2"].index(2)
    for model in MODELS:
        ours, theirs = lattice[model, "d2"][base], mixed[model, "d2"][base]
        paper.claim(
            f"The loser at the baseline, {model}: automaton; map",
            "no qualitative difference",
            f"{ours}; {theirs:.4f}",
            ours.above(0) == (theirs > 0),
        )


@paper.section
def transients() -> None:
    """Figs. 8 to 10."""
    figure, axes = panels(1, 3, (2.4, 2.0), sharey=True)
    kept = []
    for ax, model in zip(axes, MODELS, strict=True):
        d = 3 if model == "inhibition" else 2
        settings = {"parameters.d1": d, "parameters.d2": d}
        reduced = {"run.until": 4000, "run.replicates": 3}
        settled = []
        for extra, small, style in (MAP, {"run.until": 4000}, "--"), ({}, reduced, "-"):
            data = paper.run("transients", settings | extra, reduced=small, use=model)
            shares = data.density[0].sel(species=list(STATES)).values
            for index, (state, colour) in enumerate((STATES | {"empty": GREY}).items()):
                label = state.replace("_", " ") if style == "-" else None
                ax.semilogx(data.time[1:], shares[0, 1:, index], style, color=colour, label=label)
            end = shares[:, -500:].mean(axis=1, keepdims=True)
            away = (np.abs(shares - end) > 0.05).any(axis=-1)
            settled.append(mean_of([np.flatnonzero(row)[-1] + 1 for row in away]))
        ax.set(title=model, xlabel="step")
        kept.append(data.extinction_time.sel(species="loser").isnull().values[0])
        paper.claim(
            f"Fig. {8 + MODELS.index(model)}, {model}: steps to come within 0.05: automaton; map",
            "the automaton is slower",
            listed(settled[::-1]),
            settled[1].above(settled[0].value),
        )
    paper.claim(
        f"Figs. 8 to 10: runs that keep the loser for {data.time.values[-1]:g} steps (F; I; T)",
        "it persists in all",
        f"{listed(np.sum(kept, axis=1))} of {len(kept[0])}",
        np.all(kept),
    )
    axes[0].set_ylabel("share of patches")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    paper.save(figure, "transients")


def lattice_dispersal(model: str, invader: str, resident_d: float, rate: float) -> Estimate:
    """The d at which half of the runs keep the invader, for a set number of disturbance times."""
    key, other = ("d1", "d2") if invader == "winner" else ("d2", "d1")
    settings = {"parameters.pd": rate, "parameters.pc": rate, f"parameters.{other}": resident_d}
    settings |= {"run.until": round(paper.size(60, 200) / rate)}
    settings |= paper.size({"space.shape": [64, 64]}, {})
    guess = critical_dispersal(model, invader, resident_d, rate, rate)
    # Under facilitation the loser's threshold can lie far above the map's.
    high = guess * (10 if (model, invader) == ("facilitation", "loser") else 3)
    search = {"key": key, "low": round(guess / 2, 6), "high": round(high, 6), "log": True}
    runs = 80 if (model, invader) == ("inhibition", "loser") else 40  # 40 leave that one vague
    effort = {"runs": paper.size(runs, 80), "batch": 4}
    return paper.threshold(
        "critical", model, species=invader, overrides=settings, **search, **effort
    )


@paper.section
def critical() -> None:
    """Fig. 11."""
    figure, axes = panels(2, 3, (2.4, 2.0), sharex=True, sharey=True)
    fine, ratios = np.geomspace(0.005, 10, 300), {}
    for ax, (rate, model) in zip(axes, product((0.01, 0.1), MODELS), strict=True):
        residents = paper.size([2] if rate == 0.01 else [0.5, 2], [0.25, 0.5, 1, 2, 4, 8])
        for invader, colour in ("winner", PALETTE[1]), ("loser", PALETTE[0]):
            curve = [critical_dispersal(model, invader, d, rate, rate) for d in fine]
            found = [lattice_dispersal(model, invader, d, rate) for d in residents]
            values, order = [e.value for e in found], 1 if invader == "loser" else -1
            ax.loglog(*(fine, curve)[::order], color=colour, label=f"the {invader} invades")
            ax.loglog(*(residents, values)[::order], "o", color=colour, ms=4)
            mixed = critical_dispersal(model, invader, 2, rate, rate)
            ratios[model, rate, invader] = Estimate(*np.divide(found[residents.index(2)], mixed))
        ax.set(title=f"{model}, pd = pc = {rate}", xlim=(0.005, 10), ylim=(0.005, 10))
        ax.set(xlabel="d1", ylabel="d2")
        ax.label_outer()
    axes[0].legend()
    paper.save(figure, "critical")

    gaps, fast = [], {"parameters.pd": 0.1, "parameters.pc": 0.1, "parameters.d1": 2}
    for model in MODELS[1:]:
        scan = hpcsim.equilibria(model, fast, vary="d2", values=[0.5, 5])
        (found,) = scan["thresholds"]
        gaps.append((found["value"], critical_dispersal(model, "loser", 2, 0.1, 0.1)))
    paper.claim(
        "Eq. (8), fast, d1 = 2: the map's critical d2 by `hpcsim equilibria` (I; T)",
        listed([worked for _, worked in gaps], ".6f") + " from their matrices",
        listed([ours for ours, _ in gaps], ".6f"),
        np.allclose(*np.transpose(gaps), rtol=1e-6),
    )
    for rate, name, printed in (
        (0.1, "fast", "slightly above 1"),
        (0.01, "slow", "slightly below 1"),
    ):
        for model in MODELS[1:]:
            ratio = ratios[model, rate, "loser"]
            paper.claim(
                f"Fig. 11, {name} {model}, d1 = 2: the critical d2, automaton over map",
                printed,
                ratio,
                ratio.above(1) if name == "fast" else Estimate(1, 0).above(ratio),
            )
    paper.claim(
        "Fig. 11, facilitation, d1 = 2: the critical d2, automaton over map (slow; fast)",
        "set by disturbance alone",
        listed(ratios["facilitation", rate, "loser"] for rate in (0.01, 0.1)),
        None,
    )
    for model in MODELS[1:]:
        ratio = ratios[model, 0.1, "winner"]
        paper.claim(
            f"Fig. 11, fast {model}, d2 = 2: the critical d1, automaton over map",
            "1",
            ratio,
            ratio.near(1),
        )

    # Their rule can stop a slow run while the loser is still on its way out.
    below = round(0.9 * critical_dispersal("tolerance", "loser", 2, 0.01, 0.01), 4)
    settings = {"parameters.pd": 0.01, "parameters.pc": 0.01, "parameters.d2": below}
    data = paper.run("equilibria", settings | {"run.replicates": 3}, use="tolerance").isel(point=0)
    shares = [by_their_rule(data.sel(replicate=r)).value for r in data.replicate]
    stopped = mean_of(shares) if np.isfinite(shares).all() else Estimate()
    lost = data.extinction_time.sel(species="loser").values
    paper.claim(
        "Slow tolerance at 0.9 of the map's critical d2: the loser, by their rule",
        "–",
        f"{stopped}, yet {np.isfinite(lost).sum()} of {lost.size} runs go on to lose it",
        None,
    )


@paper.section
def association() -> None:
    """Figs. 12 to 15."""
    shown = {"facilitation": (20, 60, 200), "inhibition": (20, 500, 6000)}
    shown["tolerance"] = (20, 100, 500)
    figure, axes = panels(1, 4, (1.9, 2.0))
    pictures, frames = panels(3, 3, (2, 2.1))
    gone, last = [], []
    for row, (model, colour) in enumerate(zip(MODELS, PALETTE, strict=False)):
        data = paper.run("association", reduced={"run.replicates": 3}, use=model)
        patterns = hpcsim.spatial(data.attrs["path"], max_distance=60)["patterns"]
        for column, time in enumerate(shown[model]):
            (found,) = (pattern for pattern in patterns if pattern["time"] == time)
            axes[row].plot(found["distance"], found["tau"], color=PALETTE[3 + column], label=time)
            landscape(frames[3 * row + column], snapshots(data).sel(time=time), f"{model}, {time}")
        sampled = hpcsim.spatial(data.attrs["path"], times=[20], max_distance=1, pairs=2000)
        axes[row].axhline(sampled["patterns"][0]["tau_significant"][0], color=GREY, ls=":")
        axes[row].set(title=model, xlabel="distance", ylim=(-0.02, 0.9), xlim=(0, 25))
        axes[row].legend(title="step")
        times = np.array([pattern["time"] for pattern in patterns])
        lengths = np.array([pattern["correlation_length"] for pattern in patterns], float)
        axes[3].semilogx(times, lengths, "o-", color=colour, label=model[0].upper())
        gone.append(times[np.flatnonzero(~(lengths < 5))[-1] :][:2])
        last.append(Estimate(patterns[-1]["tau"][0], patterns[-1]["tau_se"][0]))
    axes[0].set_ylabel("τ")
    axes[3].set(xlabel="step", ylabel="correlation length", ylim=(0, 62))
    axes[3].legend()
    paper.save(figure, "association")
    paper.save(pictures, "landscapes", docs=False)

    paper.claim(
        "Fig. 15: the step at which the correlation length falls below 5 (F; I; T)",
        "F first, then T, then I",
        listed(f"{t[0]:g} to {t[1]:g}" if len(t) > 1 else f"not by {t[0]:g}" for t in gone),
        gone[0][0] < gone[2][0] < gone[1][0],
    )
    paper.claim(
        f"Figs. 12 to 14: τ between neighbours after {times[-1]:g} steps (F; I; T)",
        "no pattern: below 0.01",
        listed(map(rounded, last)),
        all(Estimate(0.01, 0).above(tau) for tau in last),
    )


if __name__ == "__main__":
    paper.main(__doc__)
