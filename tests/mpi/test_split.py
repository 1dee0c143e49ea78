"""The split engine gives one rank's bits on any team."""

from functools import partial

import numpy as np
import pytest

from hpcsim.engines.base import Saved
from hpcsim.engines.changing.engine import ChangingEngine
from hpcsim.engines.split.engine import SplitEngine
from hpcsim.engines.split.tiling import Tiling, Tuning
from hpcsim.parallel.team import ALONE
from hpcsim.parallel.world import world
from tests.engines.driving import advance
from tests.engines.faulty import FAULTS, OF_TRAITS, failure
from tests.engines.lattices import (
    SHAPES,
    SPANNING,
    WAYS,
    build,
    ending,
    gathered,
    history,
    lattice,
    start,
    with_traits,
)

pytestmark = pytest.mark.mpi
costly = [pytest.param(name, marks=pytest.mark.validation) for name in SPANNING]


@pytest.mark.parametrize(
    ("name", "way"),
    [*WAYS, *(pytest.param(n, None, marks=pytest.mark.validation) for n in SPANNING)],
)
def test_ranks_change_nothing(name, way):
    run, team = build(name), world()
    expected = team.broadcast(history(start(run, way=way), run) if team.rank == 0 else None)
    engine = start(run, team, way)
    np.testing.assert_equal(history(engine, run), expected)
    assert max(engine.grid.parts) > 1


@pytest.mark.parametrize(
    ("name", "way"),
    [
        *(
            (name, None)
            for name in ("game-1d-periodic", "game-holes", "game-dying", "stirred-map-holes")
        ),
        ("colony", "alternating"),
        ("hops", "tries"),
        ("land-cover", "alternating"),
        ("contact-3d-closed", "clocks"),
        ("traits-that-ride", "alternating"),
    ],
)
def test_borders_that_move_at_random_change_nothing(name, way, monkeypatch):
    run, team, cuts, built = build(name), world(), set(), Tiling.__init__
    expected = team.broadcast(history(start(run, way=way), run) if team.rank == 0 else None)
    monkeypatch.setattr(
        Tiling, "__init__", lambda *given: built(*given) or cuts.add(str(given[0].edges))
    )
    engine = start(run, team, way, tile=30, restless=True)
    np.testing.assert_equal(history(engine, run), expected)
    engine.start(3)  # on the last cuts
    np.testing.assert_equal(history(engine, run), expected)
    assert len(cuts) > 2 or len(run.space.shape) == 3  # where there is little room


def assert_ranks_agree_across_legs(run):
    """Returns the engine of one rank, and that of all the ranks."""
    engines, found = [], []
    for team in ALONE, world():
        leg = partial(SplitEngine, team=team, tuning=Tuning(restless=True))
        (engine := ChangingEngine(run, team, leg, 0)).start(3)
        engines.append(engine)
        found.append(history(engine, run))
    np.testing.assert_equal(*found)
    return engines


def test_nor_in_a_world_that_changes():
    """Means that are held, and the time, must come along to the new blocks."""
    births = {"model.rates.empty -> occupied": "(2 + sin(t) + 3 * mean(empty)) * frac(occupied)"}
    cull = {"intervention": [{"time": 1.1, "survive": {"occupied": 0.5}}], "run.refresh": 0.5}
    assert_ranks_agree_across_legs(lattice("contact", SHAPES[2], 2, births | cull))


@pytest.mark.validation
@pytest.mark.parametrize("reads", [False, True])
def test_nor_with_a_noise_in_the_rates_and_values_of_traits(reads):
    noise = {"noise": "normal", "sd": 0.1, "every": 0.002}
    mutation = {"rate": "3 * exp(w)" + " * v^2" * reads, "pass": {"v": "v + normal(w, 0.1)"}}
    settings = {"parameters.w": noise, "model.rates.A | E -> A | A": mutation}
    for engine in assert_ranks_agree_across_legs(with_traits(reads, until=1, settings=settings)):
        assert engine.save().scalars["forcing"]["bands"]


@pytest.mark.parametrize("way", ["clocks", "tries"])
def test_ranks_share_the_work_of_a_corner(way):
    corner = {"from": [0, 0], "to": [250, 250], "occupied": 0.6}
    settings = {"initial": {"occupied": 0, "region": [corner]}}
    run = lattice("contact", [600, 600], 4, settings, boundary="closed")
    advance(engine := start(run, world(), way), run, run.times)
    owned = world().gather_all(engine._blocks.census()[1])
    assert max(owned) < 1.2 * np.mean(owned)


@pytest.mark.parametrize("name", ["game-2d-closed", "game-1d-periodic", "colony", "stirred"])
def test_tiles_within_blocks_and_forced_retries_change_nothing(name):
    run, team = build(name), world()
    expected = team.broadcast(history(start(run), run) if team.rank == 0 else None)
    engine = start(run, team, tile=24, halo=6, reckless=True)
    np.testing.assert_equal(history(engine, run), expected)
    assert engine.counters()["retries"] > 0


@pytest.mark.parametrize(
    "name",
    [
        *("game-holes", "contact-3d-closed", "imitation", "land-cover"),
        *("traits-that-ride", "traits-in-rates", *costly),
    ],
)
def test_a_run_goes_from_one_rank_to_many_and_back(name):
    run, team = build(name), world()
    alone, together = start(run), start(run, team)
    advance(alone, run, run.times[:3])
    fields, scalars, _ = alone.save()
    blocks = {key: value[(..., *together.grid.box)] for key, value in fields.items()}
    together.restore(3, Saved(blocks, scalars))
    advance(together, run, run.times[3:6])
    fields, scalars, _ = together.save()
    alone.restore(3, Saved({k: gathered(together, v) for k, v in fields.items()}, scalars))
    advance(alone, run, run.times[6:])
    np.testing.assert_equal(ending(alone), history(start(run), run)[1])


def test_one_rank_can_pause_all():
    run, team = build("game-2d-periodic"), world()
    engine = start(run, team)
    reached = len(advance(engine, run, run.times, pause=lambda: team.rank == team.size - 1))
    assert team.gather_all(reached) == [reached] * team.size
    assert reached < len(run.times)


@pytest.mark.parametrize("name", FAULTS | OF_TRAITS)
def test_every_rank_reports_the_same_fault(name):
    run = (FAULTS | OF_TRAITS)[name][0]()
    np.testing.assert_equal(failure(start(run, world()), run), failure(start(run), run))
