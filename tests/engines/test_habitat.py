"""Habitat maps, read from files, under every kind of model."""

import numpy as np
import pytest

from tests.engines.driving import advance, started
from tests.reference.agreement import against_sample, assert_agrees, sample
from tests.support import point

# By kind: a model, a start that is empty, and a colony whose species cannot arise from nothing.
KINDS = {
    "particles": ("hawk-dove", {}, {"dove": 0, "hawk": 0}, {"dove": 5}, "dove"),
    "states": (
        "contact",
        {"space.neighbourhood": "square", "parameters.lambda": 5},
        {"empty": 1},
        {"occupied": 1},
        "occupied",
    ),
    "automaton": ("tolerance", {}, {"empty": 1}, {"winner_only": 1}, "winner"),
}


def landscape(kind, folder, habitat, shape, until, colony_to):
    source, settings, empty, colony, _ = KINDS[kind]
    settings = settings | {"space.shape": shape, "run.until": until, "run.seed": 1}
    settings["initial"] = {**empty, "region": [{"from": [0, 0], "to": colony_to, **colony}]}
    if habitat is not None:
        np.save(folder / "habitat.npy", habitat)
        settings["space.habitat"] = str(folder / "habitat.npy")
    return point(source, settings)


@pytest.mark.parametrize("kind", KINDS)
def test_a_map_of_ones_gives_the_statistics_of_no_map(kind, tmp_path):
    runs = [landscape(kind, tmp_path, ones, [6, 7], 4, [2, 3]) for ones in (np.ones((6, 7)), None)]
    assert_agrees(against_sample(*(sample(run, 500) for run in runs)))


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_crosses_a_barrier_or_enters_a_hole(kind, tmp_path):
    habitat = (np.random.default_rng(0).random((30, 40)) > 0.1).astype(float)
    habitat[:, 20], habitat[:, 39] = 0, np.nan  # two walls, since the lattice wraps
    usable = habitat == 1
    run = landscape(kind, tmp_path, habitat, [30, 40], 60, [30, 4])
    engine, column = started(run), run.model.names.index(KINDS[kind][-1])
    members, visited = list(run.model.members[column]), np.zeros_like(usable)
    assert engine.sites == usable.sum()
    for time in range(61):
        density, state = advance(engine, run, [time])[0, column], engine.snapshot()
        if kind == "particles":
            present = state[members].sum(axis=0)
        else:
            present = np.isin(state, members)
            np.testing.assert_array_equal(state == 255, ~usable)
        assert density == pytest.approx(present.sum() / usable.sum())
        visited |= present > 0
    assert visited[:, 19].any(), "the colony never reached the barrier"
    assert not visited[:, 20:].any() and not visited[~usable].any()
