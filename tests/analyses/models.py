"""One small automaton serves most of these tests, so that they need only one kernel."""

import numpy as np


def ring(die=0.0, spread=0.0, **tables):
    """With `spread` 0, sites die independently. With `die` 0 and `spread` 1, fronts move at 1."""
    return {
        "model": {
            "kind": "automaton",
            "species": ["empty", "weed"],
            "probabilities": {"weed -> empty": "die", "empty -> weed": "spread * (near(weed) > 0)"},
        },
        "parameters": {"die": die, "spread": spread},
        "space": {"shape": [10], **tables.pop("space", {})},
        "initial": {"weed": 1},
        "run": {"until": 100, "seed": 1, **tables.pop("run", {})},
        **tables,
    }


def sizes(*sides):
    return {"space.shape": [[side] for side in sides]}


def alive(sites, die, time):
    """The chance that one of `sites` independent sites is left."""
    return 1 - (1 - (1 - die) ** np.asarray(time)) ** sites


def close(row, name, truth):
    return abs(row[name] - truth) < 3.5 * row[f"{name}_se"]
