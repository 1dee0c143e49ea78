"""Models with traits, and the spaces that they are tested in."""

import copy

import pytest

EDGES = [[0, 1, 2.0], [1, 2, 1.0], [2, 3, 1.0], [3, 0, 1.0], [2, 0, 3.0], [1, 0, 1.0]]
RANDOM = {"random": "scale-free", "nodes": 300, "degree": 4}
SHAPE, PATCH = {"space.shape": [16, 18]}, {"run.approach": "patch"}
SPACES = {
    "lattice": SHAPE,
    "hexagons": SHAPE | {"space.lattice": "hexagonal"},
    "patch": SHAPE | PATCH,
    "network": {"space.network": RANDOM},
}
SLOW, VALIDATION = pytest.mark.slow, pytest.mark.validation


def document(species, carried, rates, **tables):
    model = {"kind": "states", "species": species, "traits": carried, "rates": rates}
    return {"model": model, "run": {"seed": 1, "method": "serial"}} | tables


#: No bound on v can be found beforehand. From a start of 0 or 1, with no `step`, it stays 0 or 1.
STRAINS = document(
    ["S", "I"],
    {"v": {"of": "I", "start": "v0"}, "kind": {"of": "I", "label": True}},
    {
        "I | S -> I | I": {
            "rate": "b * (1 + 2 * v)",
            "pass": {"v": "abs(v - binomial(1, mu)) + normal(0, step)^2"},
        },
        "I | I -> I | I": {"rate": "c * (v < there(v))", "pass": {"v": "v", "kind": "kind"}},
        "I -> I": {"rate": "nu * same(kind)", "set": {"kind": "new"}},
        "I -> S": "g * (1 + v) / (top - v) + 0.3 * near(v) / (1 + near(I))",
    },
    parameters={"b": 1.5, "c": 2, "g": 3, "top": 9, "mu": 0.3, "nu": 0.1, "step": 0, "v0": 0},
    initial={"I": 0.5},
)
#: So that it can go by tries, and the next so that its traits only ride along.
TRIED = copy.deepcopy(STRAINS)
TRIED["model"]["rates"]["I -> S"] = "g * (1 + v) / (top - v)"


EVOLVING = {"parameters.step": 0.1, "parameters.top": 1e3, "parameters.g": 600}
CULL = {"time": 0.7, "every": 1.1, "convert": {"I -> S": 0.3, "S -> I": 0.1}}
SWITCHING = {"noise": "switch", "values": [0.05, 0.2], "rates": [3, 3]}
