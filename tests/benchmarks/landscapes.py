"""The split method on a real landscape, and in a world that changes, beside the plain lattice."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import zoom

from tests.benchmarks import ours
from tests.benchmarks.harness import benchmark, race, ratio
from tests.benchmarks.work import HAWK_DOVE, shared
from tests.support import raster

_BIRTH = 'model.rates."empty -> occupied"'
_SOWN = "occupied | empty -> occupied | occupied"
#: A model, the parameter that follows the land cover, its values, and a span of time.
_COVERED = {
    "contact process": ("contact", "lambda", [2, 2.5, 3], 5),
    "lotka-volterra": ("lotka-volterra", "sigma", [1, 1.25, 1.5], 3),
    "hawk-dove": (HAWK_DOVE, "kappa", [0.08, 0.07, 0.06], 0.5),
}


def land_cover(folder, side):
    """A GeoTIFF of four classes in patches some 32 sites wide. Class 1, a sixth of it, is sea."""
    height = zoom(np.random.default_rng(1).random((side // 32, side // 32)), 32, order=1)
    classes = 1 + np.digitize(height, [0.3, 0.45, 0.6]).astype(np.uint8)
    path = Path(folder, f"cover-{side}.tif")
    path.write_bytes(raster([classes], compress="deflate", tiled=True))
    return path


def covered(path, parameter, values):
    return {
        "space.boundary": "closed",
        "space.habitat": {"file": str(path), "classes": [2, 3, 4]},
        f"parameters.{parameter}": {
            "file": str(path),
            "values": dict(zip("234", values, strict=True)),
        },
    }


def _barred(**birth):
    return {f"model.rates.{_SOWN}": {"rate": "lambda", **birth}, _BIRTH: 0}


def pairs(folder, side):
    """Each case's model, its settings when plain and when not, its span, and its target."""
    path = land_cover(folder, side)
    for name, (model, parameter, values, span) in _COVERED.items():
        yield f"{name} on land cover", model, {}, covered(path, parameter, values), span, 2
    plain, wide = {"parameters.lambda": 2.5}, {"space.neighbourhood": "square", "space.radius": 10}
    season = "lambda * (1 + 0.5 * sin(2 * pi * t / 10)) * frac(occupied)"
    noise = {_BIRTH: "lambda * exp(e) * frac(occupied)"}
    noise["parameters.e"] = {"noise": "normal", "sd": 0.2}
    far = {"space.kernels.far": {"shape": "exponential", "scale": 5, "radius": 10}}
    for name, usual, other in [
        ("a seasonal rate", {}, {_BIRTH: season}),
        ("a noise", {}, noise),
        ("a bar over radius 10", _barred(), _barred(over="neighbourhood") | wide),
        ("a bar over a kernel of radius 10", _barred(), _barred(over="far") | far),
    ]:
        yield f"contact process with {name}", "contact", plain | usual, plain | other, 10, 1.5
    hops = {f"model.rates.{rule}.over": "neighbourhood" for rule in _HOPS}
    yield "lotka-volterra with bars over radius 10", "lotka-volterra", {}, hops | wide, 3, 1.5


_HOPS = [
    "prey | empty -> prey | prey",
    "predator | prey -> predator | predator",
    "prey | empty -> empty | prey",
    "predator | empty -> empty | predator",
]


@benchmark
def landscapes(quick):
    side = 256 if quick else 2048
    with tempfile.TemporaryDirectory() as folder:
        for name, model, plain, other, span, most in pairs(folder, side):
            contenders = {
                label: ours.engine(model, shared(side) | settings, warm=span, span=span)
                for label, settings in {"plain": plain, "other": other}.items()
            }
            work = f"{name}, by split: cost per event over the plain one"
            yield ratio(work, race(contenders, 5), "plain", "other", at_most=most)
        work = "contact", shared(side) | covered(land_cover(folder, side), "lambda", [2, 2.5, 3])
        ranks = {n: ours.process(*work, 10, 30, ranks=n) for n in (1, 2)}
        title = "contact process on land cover: two ranks against one"
        yield ratio(title, race(ranks, 1 if quick else 5), 2, 1, at_least=1.7, within=0)
