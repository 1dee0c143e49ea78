"""Occupancy against habitat loss, from the results of jobs/habitat-loss.toml."""

import argparse

import hpcsim

LABELS = {"winner": "winner", "loser": "fugitive"}
TITLES = {0: "Seeds fall on usable sites only", 1: "Seeds on destroyed sites are lost"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", help="the HDF5 file that `hpcsim run` wrote")
    parser.add_argument("picture", nargs="?", default="habitat-loss.png")
    arguments = parser.parse_args()

    with hpcsim.load(arguments.results) as results:
        until = float(results.time[-1])
        late = results.density.sel(time=slice(0.8 * until, None)).mean("time")
        wasted = results["parameters.wasted"].values
        destroyed = results["space.habitat.destroyed"].values

    figure, panels = hpcsim.new_figure(1, 2, panel=(4, 3), sharey=True)
    for axes, (value, title) in zip(panels, TITLES.items(), strict=True):
        points = wasted == value
        for name, label in LABELS.items():
            means = [hpcsim.mean_of(runs) for runs in late.sel(species=name).values[points]]
            y, bar = [mean.value for mean in means], [mean.se for mean in means]
            axes.errorbar(destroyed[points], y, bar, fmt="o-", ms=3, label=label)
        axes.set(title=title, xlabel="share of habitat destroyed", ylim=(-0.02, 1))
    panels[0].set_ylabel("share of usable sites occupied")
    panels[1].legend(frameon=False)
    figure.savefig(arguments.picture, dpi=100)
    print(f"Wrote {arguments.picture}")


if __name__ == "__main__":
    main()
