"""Survival curves, and mean lifetime against the number of sites. Copy it and change it.

hpcsim run jobs/hawk-dove-lifetimes.toml -o lifetimes.h5
python analysis/persistence.py lifetimes.h5 lifetimes.png
"""

import argparse

import hpcsim

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("results", help="an HDF5 file with a sweep over space.shape")
parser.add_argument("picture", help="where to write the figure")
args = parser.parse_args()

try:
    points = hpcsim.persistence(args.results)
except hpcsim.InputError as problem:
    parser.error(str(problem))

for point in points:
    for note in point["notes"]:
        print(f"{point['sites']} sites: {note}")
    if point["mean_se"] is not None:
        # Runs that were alive at the end make the mean a lower bound.
        bound = "> " * point["mean_is_lower_bound"]
        print(f"{point['sites']} sites: {bound}{point['mean']:.1f} ± {point['mean_se']:.1f}")

if growth := points[0]["growth"]:
    print(f"growth with size: {growth['law'] or 'undecided'}", *growth["notes"], sep="\n")

try:
    figure = hpcsim.plot(points)  # a matplotlib Figure, to change as you like
except hpcsim.InputError as problem:
    parser.error(str(problem))
figure.savefig(args.picture)
