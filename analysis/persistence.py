"""Survival curves, and mean lifetime against the number of sites. Copy it and change it.

hpcsim run jobs/hawk-dove-lifetimes.toml -o lifetimes.h5
python analysis/persistence.py lifetimes.h5 lifetimes.png
"""

import argparse

import matplotlib.pyplot as plt

import hpcsim

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("results", help="an HDF5 file with a sweep over space.shape")
parser.add_argument("picture", help="where to write the figure")
args = parser.parse_args()

try:
    points = hpcsim.persistence(args.results)
except ValueError as problem:
    parser.error(str(problem))

figure, (curves, lifetimes) = plt.subplots(1, 2, figsize=(8.4, 3.2), layout="constrained")
for index, point in enumerate(points):
    sites, curve = point["sites"], point["curve"]
    colour = plt.cm.viridis(index / len(points))
    for note in point["notes"]:
        print(f"{sites} sites: {note}")
    if curve:
        time, low, high = curve["time"], curve["low"], curve["high"]
        curves.step(time, curve["survival"], where="post", color=colour, label=sites)
        curves.fill_between(time, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
    if point["mean_se"] is not None:
        # Runs that were alive at the end make the mean a lower bound, which an arrow shows.
        bound = point["mean_is_lower_bound"]
        error = 0.3 * point["mean"] if bound else 1.96 * point["mean_se"]
        lifetimes.errorbar(sites, point["mean"], error, lolims=bound, fmt="o", color=colour)
        print(f"{sites} sites: {'> ' * bound}{point['mean']:.1f} ± {point['mean_se']:.1f}")

if growth := points[0]["growth"]:
    print(f"growth with size: {growth['law'] or 'undecided'}", *growth["notes"], sep="\n")

curves.set(xlabel="time", ylabel="share of runs surviving", xscale="log", xlim=(1, None))
curves.legend(title="sites", frameon=False)
lifetimes.set(xlabel="sites", ylabel="mean lifetime", yscale="log")
figure.savefig(args.picture, dpi=150)
