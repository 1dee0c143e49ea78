"""The crossing of moment ratios, and the collapse of the density. Copy it and change it.

hpcsim run jobs/contact-1d.toml -o contact-1d.h5
python analysis/finite_size_scaling.py contact-1d.h5 contact-1d.png
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import hpcsim

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("results", help="an HDF5 file with a sweep over space.shape and a parameter")
parser.add_argument("picture", help="where to write the figure")
args = parser.parse_args()

try:
    result = hpcsim.scaling(args.results)
except ValueError as problem:
    parser.error(str(problem))
for note in result["notes"]:
    print(note)
if not result["critical"] or result["critical"][0]["nu"] is None:
    raise SystemExit("These results give no critical point with exponents.")

key, critical = result["against"], result["critical"][0]
for name in ("value", "beta_over_nu", "z", "nu"):
    if critical[name] is not None:
        label = f"critical {key}" if name == "value" else name
        print(f"{label} = {critical[name]:.4f} ± {critical[name + '_se']:.4f}")

figure, (crossing, collapse) = plt.subplots(1, 2, figsize=(8.4, 3.2), layout="constrained")
sides = sorted({point["side"] for point in result["points"]})
for index, side in enumerate(sides):
    points = [point for point in result["points"] if point["side"] == side and point["settled"]]
    x, ratio, ratio_se, density, density_se = (
        np.array([point[name] for point in points], float)
        for name in (key, "moment_ratio", "moment_ratio_se", "mean", "mean_se")
    )
    look = {"color": plt.cm.viridis(index / len(sides)), "markersize": 3.5, "linewidth": 1}
    crossing.errorbar(x, ratio, 1.96 * ratio_se, fmt="o-", label=f"{side:g}", **look)
    scaled = (x - critical["value"]) * side ** (1 / critical["nu"])
    factor = side ** critical["beta_over_nu"]
    collapse.errorbar(scaled, factor * density, 1.96 * factor * density_se, fmt="o", **look)

name = key.removeprefix("parameters.")
crossing.axvspan(critical["value_low"], critical["value_high"], color="0.85")
crossing.set(xlabel=name, ylabel=r"$\langle\rho^2\rangle/\langle\rho\rangle^2$")
crossing.legend(title="L", frameon=False)
collapse.set(xlabel=rf"({name} − critical) $L^{{1/\nu}}$", ylabel=r"$\rho\,L^{\beta/\nu}$")
figure.savefig(args.picture, dpi=150)
