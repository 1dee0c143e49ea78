"""The crossing of moment ratios, and the collapse of the density. Copy it and change it.

hpcsim run jobs/contact-1d.toml -o contact-1d.h5
python analysis/finite_size_scaling.py contact-1d.h5 contact-1d.png
"""

import argparse

import hpcsim

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("results", help="an HDF5 file with a sweep over space.shape and a parameter")
parser.add_argument("picture", help="where to write the figure")
args = parser.parse_args()

try:
    result = hpcsim.scaling(args.results)
except hpcsim.InputError as problem:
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

figure = hpcsim.plot(result)  # a matplotlib Figure, to change as you like
figure.savefig(args.picture)
