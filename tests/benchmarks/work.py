"""The models that the benchmarks run, in run-file form."""

BIRTH, CROWDING, MOVE = 0.7, 0.1, 1.0
CAPACITY = BIRTH / CROWDING
#: Critical, with energy counted as 1 for each pair of unlike neighbours.
TEMPERATURE = 1.1346

LOGISTIC = {
    "model": {
        "kind": "particles",
        "species": ["walker"],
        "rates": {"walker -> 2 walker": "b", "2 walker -> walker": "k"},
        "move": {"walker": "mu"},
    },
    "parameters": {"b": BIRTH, "k": CROWDING, "mu": MOVE},
    "initial": {"walker": {"poisson": CAPACITY}},  # the stationary law
}

ISING = {
    "model": {
        "kind": "states",
        "species": ["up", "down"],
        "rates": {
            "up -> down": "min(1, exp((2 * near(down) - 4) / T))",
            "down -> up": "min(1, exp((2 * near(up) - 4) / T))",
        },
    },
    "parameters": {"T": TEMPERATURE},
    "space": {"neighbourhood": "diamond", "radius": 1},
    "initial": {"up": 0.5},
}

#: A fire is over long before the next tree grows.
FIRE = {
    "model": {
        "kind": "states",
        "species": ["ash", "tree", "fire"],
        "rates": {"ash -> tree": 1, "tree -> fire": "0.001 + 1e6 * near(fire)", "fire -> ash": 1e6},
    },
    "space": {"neighbourhood": "diamond"},
    "initial": {"tree": 0.4},
}

#: Case 3 on the 5x5 neighbourhood, from its long-time densities, so that short runs are typical.
HAWK_DOVE = {
    "use": "hawk-dove",
    "space": {"neighbourhood": "square", "radius": 2},
    "initial": {"hawk": {"poisson": 0.375}, "dove": {"poisson": 1.76}},
}

#: Seri and Shnerb's ten patches, at the crowding that gives the longest life.
RING = {
    "use": "hawk-dove",
    "parameters": {"kappa": 0.02, "mu": 1},
    "space": {"shape": [10], "radius": 0},
    "initial": {"hawk": 2, "dove": 10},
    "run": {"seed": 1, "until": 20_000, "stop_when_extinct": ["hawk", "dove"]},
    "output": {"every": 10},
}


def square(side):
    return {"space.shape": [side, side]}


def shared(side):
    return square(side) | {"run.method": "split"}
