"""Occupancy against habitat loss, from the results of jobs/habitat-loss.toml."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

SPECIES = {"winner": ("winner", "#D55E00"), "loser": ("fugitive", "#0072B2")}
TITLES = {0: "Seeds fall on usable sites only", 1: "Seeds on destroyed sites are lost"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", help="the HDF5 file that `hpcsim run` wrote")
    parser.add_argument("picture", nargs="?", default="habitat-loss.png")
    arguments = parser.parse_args()

    with xr.open_dataset(arguments.results) as results:
        until = float(results.time[-1])
        late = results.density.sel(time=slice(0.8 * until, None)).mean("time")
        wasted = results["parameters.wasted"].values
        destroyed = results["space.habitat.destroyed"].values
    mean = late.mean("replicate")
    error = late.std("replicate", ddof=1) / np.sqrt(late.sizes["replicate"])

    figure, panels = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
    for axes, (value, title) in zip(panels, TITLES.items(), strict=True):
        points = wasted == value
        for name, (label, colour) in SPECIES.items():
            y, bar = (array.sel(species=name).values[points] for array in (mean, error))
            axes.errorbar(destroyed[points], y, bar, fmt="o-", ms=3, color=colour, label=label)
        axes.set(title=title, xlabel="share of habitat destroyed", ylim=(-0.02, 1))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("share of usable sites occupied")
    panels[1].legend(frameon=False)
    figure.savefig(arguments.picture, dpi=100)
    print(f"Wrote {arguments.picture}")


if __name__ == "__main__":
    main()
