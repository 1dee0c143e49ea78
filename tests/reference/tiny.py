"""Systems small enough for their master equation. A few models between them use every feature."""

import dataclasses
import functools
import json
import re

import numpy as np

from hpcsim.spec.run import Map, Region
from tests.reference.master import solve
from tests.support import point

# Unbounded rates, pairs and triples, and nobody counts themselves. Only `inflow` adds anyone.
CHASE = {
    "model": {
        "kind": "particles",
        "species": ["A", "B"],
        "count_self": False,
        "groups": {"all": ["A", "B"]},
        "rates": {
            "A + B -> 2 B": "catch * (0.5 + frac(A))",
            "B -> A": "lure * near(A) + 0.5",
            "2 A -> A + B": "clash * (1 + A)",
            "2 B + A -> 3 A": 0.2,
            "0 -> A": "inflow * (near(all) < 1)",
        },
        "move": {"A": "flee * (1 + near(B))", "B": "roam"},
    },
    "parameters": {"catch": 1.5, "lure": 0.4, "clash": 0.8, "inflow": 0, "flee": 0.5, "roam": 1},
}

# Hawks and doves, whose signed growth is thinned. Newcomers keep events going, and a ceiling on
# each site keeps the master equation small.
HAWKS = {
    "use": "hawk-dove",
    "model": {
        "kind": "particles",
        "let": {
            "room": "hawk + dove < 3",
            "crowding": "kappa * (hawk + dove) + 50 * (hawk + dove > 3)",
        },
        "growth": {
            "hawk": "room * (a * frac(hawk) + b * frac(dove))",
            "dove": "room * (c * frac(hawk) + d * frac(dove))",
        },
        "rates": {"0 -> hawk": "0.3 * room", "0 -> dove": "0.3 * room"},
    },
    "parameters": {"a": -1.5, "b": 3, "c": -2.5, "d": 2, "kappa": 0.4, "mu": 0.5},
}

# No state is absorbing, so events go on and a wrong rate shows.
CYCLE = {
    "model": {
        "kind": "states",
        "species": ["grass", "hare", "fox"],
        "stir": "mix",
        "groups": {"animal": ["hare", "fox"]},
        "rates": {
            "grass -> hare": "graze * frac(hare) + sow",
            "hare -> fox": "hunt * near(fox) + 0.1",
            "fox -> grass": "starve * exp(-frac(animal))",
            "hare -> grass": "0.3 * hare * (near(animal) > 1)",
        },
    },
    "parameters": {"graze": 2, "sow": 0.2, "hunt": 0.5, "starve": 1.5, "mix": 0.3},
}


def _but(source, rates, parameters=()):
    parameters = source["parameters"] | dict(parameters)
    return {"model": source["model"] | {"rates": rates}, "parameters": parameters}


# The serial method can run these by tries. No rule adds two, and a catch is cheapest for its B.
AMBUSH = _but(
    CHASE,
    {
        "A + B -> 2 B": "catch / (1 + A)",
        "B -> A": "lure * near(A) + 0.5",
        "2 A -> A + B": "clash * (1 + A)",
        "2 B + A -> 2 A + B": 0.2,
    },
)
BRAWL = _but(
    CHASE,
    {"0 -> A": "inflow * (1 + frac(B))", "2 A -> 0": "clash", "A -> B": 1, "A + B -> 0": "catch"},
    {"inflow": 0.25},
)

# Sums over pairs. Grass never acts, unless it is sown. The last animal never dies.
_PAIRS = {
    "grass -> hare": "graze * frac(hare)",
    "hare -> fox": "hunt * near(fox) + 0.4",
    "fox -> hare": 0.6,
    "fox -> grass": "starve * near(animal)",
}
SPREAD = _but(CYCLE, _PAIRS)
TOUCH = _but(CYCLE, _PAIRS | {"grass -> hare": "graze * near(hare) / 4"})
SOWN = _but(CYCLE, _PAIRS | {"grass -> hare": "graze * frac(hare) + sow"})

# Rules that span sites. The kernels are lopsided, so that a step taken backwards shows.
_KERNELS = {"kernels": {"seeds": {"weights": [1, 0, 2, 3, 1]}, "shade": {"weights": [2, 1, 4]}}}
ON_A_PLANE = {
    "kernels": {
        "seeds": {"weights": [[1, 0, 2], [0, 1, 3], [0, 2, 1]]},
        "shade": {"weights": [[0.3, 0.11, 0.47]]},
    }
}


def _states(rates, parameters, **more):
    model = {"kind": "states", "species": ["grass", "hare", "fox"], "rates": rates}
    model["groups"] = {"animal": ["hare", "fox"]}
    return {"model": model | more, "parameters": parameters, "space": _KERNELS}


# The serial method can run this by tries: pairs at fixed rates, and sums that are linear.
HERD = _states(
    {
        "hare | grass -> hare | hare": {"rate": "graze", "over": "seeds"},
        "animal | grass -> grass | animal": "hop * (1 + 0.7 * dx)",
        "fox | hare -> hare | fox": {"rate": 0.4, "over": "neighbourhood"},
        "hare -> fox": "hunt * near(fox, shade) + 0.3 * frac(hare) + 0.2",
        "fox | fox -> hare | grass": "clash",
        "fox -> hare": 0.5,
    },
    {"graze": 1.5, "hop": 1.0, "hunt": 1.2, "clash": 3.0},
    stir=0.2,
)
# By tries that check: a game, and a line in which two sites change.
MIMIC = _states(
    {
        "hare | fox -> fox | fox": {"rate": "copy / (1 + exp(pay - there(pay)))", "over": "seeds"},
        "fox | animal | grass -> hare | animal | fox": "line * (1 + 0.5 * dx)",
        "hare | grass | hare -> hare | hare | hare": "line * worth",
        "hare -> fox": "0.3 + frac(fox)",
        "fox -> hare": 0.4,
        "animal | animal -> animal | grass": 0.4,
    },
    {"copy": 3.0, "line": 2.0, "worth": 1.3},
    let={"pay": "near(hare) * (hare + worth * fox) + frac(grass, shade)"},
)
# The same, with so few counts that the checks' rates fit a table.
APE = _states(
    {
        "hare | fox -> fox | fox": "copy / (1 + exp(near(animal) - there(3 * frac(hare))))",
        "fox | animal | grass -> hare | animal | fox": "line * (1 + there(fox))",
        "hare | grass | hare -> hare | hare | hare": "line",
        "hare -> fox": 0.3,
        "fox -> hare": 0.4,
        "animal | animal -> animal | grass": 0.4,
    },
    {"copy": 3.0, "line": 2.0},
)
# A game with a bound, a line of three, and rates that must be followed in full.
GAME = _states(
    {
        "hare | fox -> fox | fox": "copy / (1 + exp(pay - there(pay)))",
        "fox | animal -> grass | hare": {
            "rate": "lure * there(exp(4 * near(fox)) / 50 + 0.2) * (2 + dx)",
            "over": "seeds",
        },
        "animal | hare | grass -> animal | hare | hare": "line",
        "grass -> fox": "0.3 + sow * near(pay * animal, shade)",
        "fox -> hare": "0.2 + frac(grass, seeds)^2",
        "hare -> grass": "0.1 + 0.2 * near(near(fox) > 0)",
    },
    {"copy": 3.0, "lure": 0.5, "line": 2.0, "sow": 0.3, "worth": 1.3},
    let={"pay": "near(hare) * (hare + worth * fox)"},
)


def _particles(rates, move, parameters, **more):
    model = {"species": ["A", "B"], "groups": {"all": ["A", "B"]}, "rates": rates, "move": move}
    return {
        "model": {"kind": "particles"} | model | more,
        "parameters": parameters,
        "space": _KERNELS,
    }


# By tries: rules that only send one individual to their partner. Only `sow` adds anyone.
DRIFT = _particles(
    {
        "A -> 0 | B": {"rate": "turn * (1 + frac(B))", "over": "seeds"},
        "A + B -> B | A": "shove",
        "B -> A": 0.8,
        "B -> B | A": {"rate": "sow", "over": "shade"},
    },
    {"A": "roam * (1 + 0.8 * dx)", "B": {"rate": "roam", "over": "neighbourhood"}},
    {"turn": 0.8, "shove": 1.0, "roam": 1.0, "sow": 0.0},
)
# By tries that read far: sums that are linear and not, and the partner. A catch leaves a debt.
SHADE = _particles(
    {
        "A -> B": "0.3 + shade * near(all, shade) + near(A, neighbourhood)",
        "B -> 0 | A": {"rate": "turn * (1 + B) * near(A, seeds) + 0.4", "over": "seeds"},
        "2 B -> B + A": "clash * (near(all) / 5 + near(B^2 + food, seeds) / 2 + near(A, shade)^2)",
        "A + B -> 2 B": "catch / (1 + A)",
        "0 -> A": "sow * near(B, seeds)",
    },
    {
        "A": "roam * there(food) / (1 + there(near(B)))",
        "B": {"rate": "0.2 * (2 + dx * frac(A, seeds)) + roam * there(all)", "over": "shade"},
    },
    {"shade": 1.5, "turn": 2.0, "clash": 1.0, "catch": 3.0, "roam": 1.0, "food": 1.5, "sow": 0.0},
    count_self=False,
)
# Partners that hold something, or are looked at. Nobody counts themselves.
GRAZE = _particles(
    {
        "A | B -> 2 A | 0": {"rate": "catch * (0.5 + A) * (1 + 0.5 * there(all))", "over": "seeds"},
        "A | A | 0 -> B | 0 | B": "line",
        "A -> B": "0.3 + shade * near(all, shade)",
        "B -> A": "0.2 + frac(A, seeds) + 0.1 * near(B^2)",
    },
    {"A": "roam * there(food) / (1 + there(near(B)))", "B": "0.3 + roam * there(A)"},
    {"catch": 1.0, "line": 1.5, "shade": 1.0, "roam": 1.0, "food": 1.5},
    count_self=False,
)
# Ties, sums within sums, and kernels, in an automaton.
CONTEST = {
    "model": {
        "kind": "automaton",
        "species": ["one", "two"],
        "let": {"pay": "(near(one) + one) * (one + worth * two)"},
        "probabilities": {
            "one -> two": "0.05 + 0.6 * (highest(pay * two) > highest(pay * one))",
            "two -> one": "0.1 + 0.5 * frac(one, seeds) + 0.3 * near(pay > 1, shade)",
        },
    },
    "parameters": {"worth": 1.5},
    "space": _KERNELS,
}


def without_steps(source):
    """For patches."""
    return json.loads(re.sub(r"\bdx\b", "0.5", json.dumps(source)))


def build(source, start, until, *, habitat=None, approach="lattice", values=(), **space):
    """A run from `start`, a snapshot. A parameter's value may be a map, as nested lists."""
    values, start = dict(values), np.array(start)
    particles = _kind(source) == "particles"
    shape = start.shape[particles:]
    maps = {name: Map(name, np.array(v, float)) for name, v in values.items() if np.ndim(v)}
    settings = {f"parameters.{name}": v for name, v in values.items() if name not in maps}
    settings |= {f"space.{key}": value for key, value in {"shape": list(shape), **space}.items()}
    settings |= {"run.until": until, "run.seed": 1, "run.approach": approach}
    run = point(source, settings | {"output.times": [0, until], "output.snapshots": []})
    fills = {index: Map("start", part) for index, part in enumerate(start)} if particles else {}
    region = Region((0,) * len(shape), shape, fills, None if particles else Map("start", start))
    holes = None if habitat is None else Map("habitat", np.array(habitat, float))
    return dataclasses.replace(
        run,
        initial=(region,),
        parameters={**run.parameters, **maps},
        space=dataclasses.replace(run.space, habitat=holes),
    )


def _kind(source):
    return point(source).model.kind if isinstance(source, str) else source["model"]["kind"]


_LINE = [[2, 0, 0, 0], [0, 1, 1, 0]]
_PLANE = [[[2, 0, 0], [0, 0, 0]], [[0, 1, 0], [0, 0, 1]]]
_CUBE = [[[[2, 0], [0, 0]], [[0, 0], [0, 0]]], [[[0, 0], [0, 0]], [[0, 0], [0, 1]]]]
_HOLE = [[1, 1, 1], [1, 0, 1]]
_GAME = {"kappa": 0.8, "a": -0.6, "b": 0.7, "c": -0.9, "d": 0.5}
_FIELD = [[1, 0, 2], [0, 0, 1]]
_PLANTS = {"lambda": 1.3, "alpha12": 0.4, "alpha21": 0.7}
_PATCHES = [[1, 0], [2, 3]]

#: By name: the arguments of `build`, and `cap` for a population that can grow.
PARTICLES = {
    "game-ring": ("hawk-dove", [[1, 0, 0], [0, 2, 1]], 1.5, {"radius": 1, "values": _GAME}, 10),
    "game-patch": (
        "hawk-dove",
        [[1, 0, 0], [0, 2, 1]],
        1.5,
        {"approach": "patch", "values": _GAME},
        10,
    ),
    "game-long": (HAWKS, [[1, 0], [0, 2]], 700, {"radius": 1, "boundary": "closed"}, 10),
    "chase-periodic": (CHASE, _PLANE, 3, {}),
    "chase-long": (
        CHASE,
        [[[2, 0], [0, 0]], [[0, 1], [0, 1]]],
        500,
        {"boundary": "closed", "values": {"roam": 3}},
    ),
    "chase-closed": (CHASE, _PLANE, 3, {"boundary": "closed"}),
    "chase-absorbing": (CHASE, _PLANE, 1.5, {"boundary": "absorbing"}),
    "chase-habitat": (CHASE, _PLANE, 3, {"boundary": "closed", "habitat": _HOLE}),
    "chase-holed-torus": (CHASE, _PLANE, 3, {"habitat": _HOLE}),
    "chase-map": (CHASE, _PLANE, 3, {"values": {"roam": [[0.2, 1, 3], [2, 0.5, 1]]}}),
    "chase-diamond": (CHASE, _PLANE, 3, {"neighbourhood": "diamond", "radius": 2}),
    "chase-alone": (CHASE, _LINE, 3, {"radius": 0}),
    "chase-inflow": (
        CHASE,
        [[[0, 1, 0]], [[0, 0, 1]]],
        2,
        {"boundary": "absorbing", "values": {"inflow": 1}},
        7,
    ),
    "chase-cube": (CHASE, _CUBE, 3, {"boundary": "closed", "neighbourhood": "diamond"}),
    "chase-patch": (CHASE, _LINE, 3, {"approach": "patch"}),
    "ambush-periodic": (AMBUSH, _PLANE, 3, {}),
    "ambush-long": (
        AMBUSH,
        [[[2, 0], [0, 0]], [[0, 1], [0, 1]]],
        500,
        {"boundary": "closed", "values": {"roam": 3, "catch": 3}},
    ),
    "ambush-absorbing": (AMBUSH, _PLANE, 1.5, {"boundary": "absorbing"}),
    "ambush-habitat": (AMBUSH, _PLANE, 3, {"boundary": "closed", "habitat": _HOLE}),
    "ambush-map": (AMBUSH, _PLANE, 3, {"values": {"roam": [[0.2, 1, 3], [2, 0.5, 1]]}}),
    "ambush-patch-long": (AMBUSH, [[2, 0, 0], [0, 1, 1]], 200, {"approach": "patch"}),
    "brawl-long": (BRAWL, [[1, 0], [0, 1]], 100, {"boundary": "absorbing"}, 10),
}
STATES = {
    "plants-torus": ("neuhauser-pacala", [[0, 1, 0], [1, 1, 0], [0, 0, 1]], 3, {"values": _PLANTS}),
    "cycle-periodic": (CYCLE, _FIELD, 3, {}),
    "cycle-long": (CYCLE, [[1, 0], [2, 0]], 700, {"boundary": "closed", "values": {"mix": 0.8}}),
    "cycle-patch-long": (CYCLE, [1, 0, 0, 2, 0], 700, {"approach": "patch"}),
    "cycle-closed": (CYCLE, _FIELD, 3, {"boundary": "closed"}),
    "cycle-absorbing": (CYCLE, _FIELD, 1, {"boundary": "absorbing"}),
    "cycle-habitat": (CYCLE, _FIELD, 3, {"boundary": "closed", "habitat": _HOLE}),
    "cycle-map": (CYCLE, _FIELD, 3, {"values": {"graze": [[0.2, 1, 3], [4, 0, 1]]}}),
    "cycle-ring": (CYCLE, [1, 0, 0, 2, 0, 0, 0], 2, {"radius": 2}),
    "cycle-cube": (CYCLE, [[[1, 0], [0, 0]], [[0, 2], [0, 0]]], 2, {"neighbourhood": "diamond"}),
    "cycle-patch": (CYCLE, [1, 0, 0, 2, 0], 4, {"approach": "patch"}),
    "spread-periodic": (SPREAD, _FIELD, 3, {}),
    "spread-long": (SPREAD, _FIELD, 700, {"boundary": "closed", "values": {"mix": 0.8}}),
    "spread-absorbing": (SPREAD, _FIELD, 1, {"boundary": "absorbing"}),
    "spread-habitat": (SPREAD, _FIELD, 3, {"boundary": "closed", "habitat": _HOLE}),
    "spread-map-long": (
        SPREAD,
        _FIELD,
        100,
        {"habitat": _HOLE, "values": {"graze": [[0.2, 1, 3], [4, 0, 1]]}},
    ),
    "spread-by-touch": (TOUCH, _FIELD, 3, {"boundary": "closed", "habitat": _HOLE}),
    "sown-line-long": (SOWN, [1, 0, 0, 2, 0], 200, {"radius": 1}),
}
AUTOMATA = {
    "succession-torus": ("tolerance", _PATCHES, 4, {}),
    "succession-closed": ("tolerance", [1, 0, 0, 2, 3], 3, {"boundary": "closed"}),
    "succession-habitat": ("tolerance", [[1, 0, 0], [2, 0, 3]], 3, {"habitat": _HOLE}),
    "succession-map": ("tolerance", _PATCHES, 4, {"values": {"pd": [[0.1, 0.5], [0.3, 0.1]]}}),
    "succession-patch": ("tolerance", [1, 0, 0, 2, 3], 3, {"approach": "patch"}),
}
_ROW, _CROWD = [1, 0, 2, 0, 1], [[2, 0, 0, 0, 0], [0, 1, 0, 0, 0]]
_WALLED = {"boundary": "closed", "habitat": _HOLE} | ON_A_PLANE
_SPOTS = [[0.2, 1, 3], [2, 0.5, 1]]
_EDGED = {"boundary": "absorbing", "habitat": _HOLE} | ON_A_PLANE
SPANNING = {
    "herd-ring-long": (HERD, _ROW, 300, {}),
    "herd-walled": (HERD, _FIELD, 3, _WALLED | {"values": {"graze": _SPOTS}}),
    "herd-torus": (HERD, [[1, 0, 2]], 3, ON_A_PLANE),
    "herd-plane": (HERD, _FIELD, 3, ON_A_PLANE),
    "herd-patch": (without_steps(HERD), _ROW, 3, {"approach": "patch"}),
    "mimic-ring-long": (MIMIC, _ROW, 100, {}),
    "mimic-walled": (
        MIMIC,
        [[1, 0, 2, 1], [2, 1, 0, 1]],
        2,
        ON_A_PLANE
        | {
            "boundary": "closed",
            "habitat": [[1, 1, 1, 1], [1, 1, 1, 0]],
            "values": {"worth": [[0.2, 1, 2, 1], [2, 0.5, 1, 1]]},
        },
    ),
    "ape-ring-long": (APE, _ROW, 100, {}),
    "ape-walled": (APE, [1, 0, 1, 2, 1, 0, 2], 2, {"boundary": "closed", "habitat": [1] * 6 + [0]}),
    "imitation-ring-long": (GAME, _ROW, 300, {}),
    "imitation-walled": (GAME, _FIELD, 3, _EDGED | {"values": {"worth": _SPOTS}}),
    "imitation-patch": (without_steps(GAME), _ROW, 3, {"approach": "patch"}),
    "drift-ring-long": (DRIFT, _CROWD, 200, {}),
    "drift-edged": (
        DRIFT,
        [[[1, 0, 0], [0, 0, 0]], [[0, 1, 0], [0, 0, 0]]],
        1.5,
        _EDGED | {"values": {"sow": 0.3}},
        6,
    ),
    "drift-patch": (without_steps(DRIFT), [[2, 0, 0], [0, 1, 0]], 3, {"approach": "patch"}),
    "shade-ring-long": (SHADE, _CROWD, 50, {"values": {"clash": 0.1}}),
    "shade-short": (SHADE, [[2, 0], [1, 1]], 2, {}),
    "shade-edged": (
        SHADE,
        [[[1, 0, 0], [0, 0, 0]], [[1, 1, 0], [0, 0, 0]]],
        1,
        _EDGED | {"values": {"food": _SPOTS, "sow": 0.15}},
        6,
    ),
    "shade-walled": (SHADE, _PLANE, 3, _WALLED),
    "graze-ring-long": (GRAZE, _CROWD, 200, {}),
    "graze-short": (GRAZE, [[2, 0], [1, 1]], 2, {}),
    "graze-edged": (GRAZE, _PLANE, 1.5, _EDGED | {"values": {"food": _SPOTS}}),
    "graze-walled": (GRAZE, _PLANE, 3, _WALLED),
    "graze-patch": (GRAZE, [[2, 0, 1], [0, 1, 0]], 3, {"approach": "patch"}),
    "contest-ring": (CONTEST, [0, 1, 1, 0, 0, 0, 1], 4, {}),
    "contest-walled": (CONTEST, [[0, 1, 0], [1, 0, 0]], 4, _WALLED | {"values": {"worth": _SPOTS}}),
    "contest-patch": (CONTEST, [0, 1, 1, 0, 0], 3, {"approach": "patch"}),
}
CASES = PARTICLES | STATES | AUTOMATA | SPANNING

_SPANNING_SAMPLE = (
    "herd-ring-long",
    "imitation-walled",
    "shade-edged",
    "contest-walled",
)
#: Each of these needs a kernel of its own, so they are left to the validation suite.
COSTLY = [
    *(f"chase-{name}" for name in ("periodic", "map", "diamond", "alone", "cube", "patch")),
    *(f"cycle-{name}" for name in ("map", "ring", "cube")),
    "ambush-periodic",
    *(name for name in SPANNING if name not in _SPANNING_SAMPLE),
]
#: These add nothing for site clocks, so the same goes for running them by those.
FOR_TRIES = [name for name in CASES if name.startswith(("ambush", "brawl", "spread", "sown"))]
SLOW = {*FOR_TRIES, *(name for name in CASES if name.endswith("long"))}
SLOW |= {*SPANNING}


def case(name, **changes):
    """The run of that name, with some parameters multiplied by `changes`."""
    source, start, until, options = CASES[name][:4]
    run = build(source, start, until, **options)
    changed = {key: run.parameters[key] * factor for key, factor in changes.items()}
    return dataclasses.replace(run, parameters={**run.parameters, **changed})


@functools.cache
def solution(name, **changes):
    run = case(name, **changes)
    exact = solve(run, cap=(*CASES[name], np.inf)[4])
    # A well-mixed engine keeps only totals, and shuffles them for a snapshot.
    if run.approach == "patch" and run.model.kind != "particles":
        return exact.shuffled()
    return exact
