"""Models with known answers, and the measures that are compared with them."""

import numpy as np
from scipy import special, stats

from tests.engines.driving import advance, started
from tests.reference.agreement import frequencies_agree
from tests.support import point

# Heat-bath flips: `near` of the other spin counts the unlike neighbours among four.
ISING = {
    "model": {
        "kind": "states",
        "species": ["up", "down"],
        "rates": {
            "up -> down": "1 / (1 + exp((8 - 4 * near(down)) / T))",
            "down -> up": "1 / (1 + exp((8 - 4 * near(up)) / T))",
        },
    },
    "parameters": {"T": 2.0},
    "space": {"neighbourhood": "diamond", "radius": 1},
    "initial": {"up": 1},
}


def finals(source, settings, until, replicates, way):
    """The last snapshot of each replicate."""
    run = point(source, {"run.seed": 1, "run.until": until, "output.snapshots": [], **settings})
    engine, states = started(run, way=way), []
    for replicate in range(replicates):
        engine.start(replicate)
        advance(engine, run, [until])
        states.append(np.array(engine.snapshot(), np.int64))
    return np.array(states)


def poisson_p(counts, mean):
    observed = np.bincount(counts.ravel(), minlength=int(10 * mean) + 10)
    return frequencies_agree(observed, stats.poisson.pmf(np.arange(len(observed)), mean))


def neighbour_products(values, axes):
    """For each replicate, the mean product over nearest neighbours on a torus."""
    products = sum(values * np.roll(values, 1, axis) for axis in axes) / len(axes)
    return products.reshape(len(values), -1).mean(axis=1)


def voter_interfaces(time):
    return (special.ive(0, 2 * time) + special.ive(1, 2 * time)) / 2


def onsager_correlation(temperature):
    """Between nearest neighbours: minus half the energy per site."""
    coupling = 2 / temperature
    modulus = 2 * np.sinh(coupling) / np.cosh(coupling) ** 2
    integral = 2 / np.pi * special.ellipk(modulus**2)
    return (1 + (2 * np.tanh(coupling) ** 2 - 1) * integral) / (2 * np.tanh(coupling))
