"""A user's program for the first release, with each of its arguments. Never edit it."""

import hpcsim

KEYS = set()


def note(path, value):
    """Collect the keys of a result, at any depth."""
    if isinstance(value, dict):
        for key, item in value.items():
            KEYS.add(f"{path}/{key}")
            note(f"{path}/{key}", item)
    elif isinstance(value, list):
        for item in value:
            note(path, item)


data = hpcsim.run(
    "weeds.toml",
    "weeds.h5",
    overrides={"run.seed": 5},
    resume=False,
    force=True,
    max_minutes=10,
    ranks_per_run=1,
    shard=None,
    progress=False,
)
note("run", dict.fromkeys([*data.variables, *data.attrs]))
frames = hpcsim.load(path="weeds.h5", snapshots=(5, 0))
note("snapshots", dict.fromkeys([*frames.variables, *frames.attrs]))

lives = hpcsim.persistence(results=data, species="weed", size="space.shape", partial=False)
note("persistence", [dict.fromkeys(point) for point in lives])
options = {"against": "parameters.spread", "transient": 10, "centre": 0.0, "partial": False}
note("scaling", dict.fromkeys(hpcsim.scaling("weeds.h5", "weed", **options)))
note("dynamic", dict.fromkeys(hpcsim.scaling(data, species="weed", dynamic=True)))
options = {"point": 5, "replicate": 0, "times": [2], "max_distance": 3, "pairs": 100}
note(
    "spatial", hpcsim.spatial("weeds.h5", ["weed", "empty"], front=None, transient=None, **options)
)

one = {"sweep": {}, "run.replicates": 1, "run.until": 10}
options = {"species": "weed", "level": 0.5, "runs": 120, "batch": 20, "tolerance": None}
found = hpcsim.threshold(
    "weeds.toml", "parameters.spread", 0.2, 5, log=False, overrides=one, report=print, **options
)
note("threshold", dict.fromkeys(found))
note("compare", hpcsim.compare("weeds.toml", one, approaches=["lattice", "ode"], finished=print))
note(
    "equilibria", hpcsim.equilibria("contact", None, approach="ode", vary="lambda", values=[0.5, 2])
)
note("transform", hpcsim.transform("a * X^2", {"a": 2}, species=["X"], at={"X": 3}))
note("equations", hpcsim.transform(source="logistic", overrides=None, approach="poisson-pde"))

simulation = hpcsim.Simulation(model="weeds.toml", overrides=one, replicate=2)
simulation.advance(0.5).advance(until=2)
assert (simulation.time, simulation.seed, simulation.species) == (2, 4, ("empty", "weed"))
assert simulation.events > 0 and simulation.state.mean() == simulation.density["weed"]
note("extinction_time", simulation.extinction_time)

try:
    hpcsim.run("weeds.toml", overrides={"run.until": -1})
except ValueError:
    KEYS.add("bad input is a ValueError")
