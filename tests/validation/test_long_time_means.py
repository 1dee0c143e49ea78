"""Long-time densities of the papers' models, against values from separate, plain simulators."""

import numpy as np
import pytest

from tests.engines.driving import advance, started
from tests.reference.agreement import LEVEL, mean_agrees
from tests.support import point

pytestmark = pytest.mark.validation

CASE_1 = {"parameters.a": 0.4, "parameters.b": 0.8, "parameters.c": 0.6, "parameters.d": 0.3}
PATCHES = {"run.approach": "patch", "space.shape": [50, 50]}
NEAREST = {"space.shape": [100, 100], "space.neighbourhood": "diamond", "space.radius": 1}

# Settings, and the hawks' and the doves' means with their standard errors.
HAWK_DOVE = {
    "case 1, patches": (CASE_1 | PATCHES, (3.717, 0.003), (1.030, 0.006)),
    "case 1, N1": (CASE_1 | NEAREST | {"parameters.mu": 0.4}, (3.772, 0.002), (1.201, 0.005)),
    "case 3, patches": (PATCHES | {"parameters.kappa": 0.02}, (2.924, 0.002), (4.609, 0.006)),
    "case 3, N1": (NEAREST, (0.6568, 0.0003), (1.764, 0.002)),
    "case 3, N2": ({"space.shape": [150, 150]}, (0.375, 0.002), (1.760, 0.012)),
}
# The model, (pd, pc, d1, d2), and winner and loser when well mixed and on 256 x 256 sites.
SUCCESSION = [
    ("facilitation", (0.1, 0.1, 2, 2), (0.756421, 0.505907), (0.743, 0.500)),
    ("inhibition", (0.3, 0.1, 2, 2), (0.594478, 0.425126), (0.593, 0.370)),
    ("tolerance", (0.1, 0.1, 1, 5), (0.845825, 0.479312), (0.844, 0.455)),
    ("tolerance", (0.1, 0.1, 2, 2), (0.892370, 0.106992), (0.892, 0)),
]


def batch_means(source, settings, warm, length, batches):
    """(batch, name). A batch is far longer than the densities' memory."""
    until = warm + length * batches
    run = point(source, {"run.seed": 1, "run.until": until, "output.snapshots": [], **settings})
    density = advance(started(run), run, np.arange(warm, until))
    return density.reshape(batches, length, -1).mean(axis=1)


@pytest.mark.parametrize("row", HAWK_DOVE)
def test_hawk_dove_means(row):
    settings, *expected = HAWK_DOVE[row]
    means = batch_means("hawk-dove", settings, 300, 150, 10)
    for found, (value, error) in zip(means.T, expected, strict=True):
        print(f"{found.mean():.4f} +- {found.std(ddof=1) / len(found) ** 0.5:.4f} against {value}")
        assert mean_agrees(found, value, error) > LEVEL


@pytest.mark.parametrize(("model", "values", "mixed", "lattice"), SUCCESSION)
def test_succession_means(model, values, mixed, lattice):
    names = (f"parameters.{name}" for name in ("pd", "pc", "d1", "d2"))
    settings = dict(zip(names, values, strict=True))
    vast = {"run.approach": "patch", "space.shape": [10**7, 10**7]}
    found = batch_means(model, settings | vast, 5000, 100, 1)[0, 4:]
    print(found, "against", mixed)
    assert found == pytest.approx(mixed, abs=1e-6)
    found = batch_means(model, settings | {"space.shape": [256, 256]}, 3000, 5000, 1)[0, 4:]
    print(found, "against", lattice)
    assert found == pytest.approx(lattice, abs=0.002)  # the values come from one run each
