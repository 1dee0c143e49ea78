"""What is peculiar to tries at a fixed rate: their cells and slabs, and the choice of them."""

import weakref

import numpy as np
import pytest
from scipy import stats

from hpcsim.engines.base import Saved
from hpcsim.engines.split.blocks import Blocks
from hpcsim.engines.split.engine import SplitEngine
from hpcsim.engines.split.layout import EPOCH, INVERSE_SHIFT
from hpcsim.engines.split.plan import plan_for
from hpcsim.engines.split.tiling import Tiling, Tuning
from hpcsim.engines.split.try_plan import try_plan_for
from hpcsim.errors import InputError
from hpcsim.parallel.team import ALONE
from hpcsim.process.process import Misfit
from tests.engines.driving import advance
from tests.engines.lattices import SHAPES, build, ending, history, lattice, start
from tests.reference.agreement import LEVEL, mean_agrees

DECAY = {"parameters.lambda": 0.0, "initial": {"occupied": 1}}


def goes_by_tries(engine):
    return "clocks" not in engine.save().fields


@pytest.mark.parametrize("shape", [*SHAPES.values(), [3, 700]], ids=str)
def test_every_site_of_whole_and_partial_cells_has_a_poisson_process_of_its_own(shape):
    run, alive = lattice("contact", shape, 0.77, DECAY), []
    engine = start(run, way="tries")
    for replicate in range(150):
        engine.start(replicate)
        advance(engine, run, [run.until])
        alive.append(engine.snapshot() == 1)
    alive, chance = np.array(alive), np.exp(-run.until)
    shares = alive.reshape(len(alive), -1).mean(axis=1)
    assert mean_agrees(shares, chance) > LEVEL > mean_agrees(shares, chance**1.03)
    scores = (alive - chance) / np.sqrt(chance * (1 - chance))
    for axis in range(1, alive.ndim):
        others = tuple(a for a in range(alive.ndim) if a != axis)
        squares = scores.mean(axis=others) ** 2 * scores.size / alive.shape[axis]
        assert stats.chi2.sf(squares.sum(), len(squares)) > LEVEL
        products = (scores * np.roll(scores, 1, axis)).reshape(len(alive), -1)
        assert mean_agrees(products.mean(axis=1), 0) > LEVEL


def test_a_lattice_goes_by_tries_while_it_is_busy():
    seed = {"from": [0, 0], "to": [2, 2], "occupied": 1}
    settings = {"initial": {"occupied": 0, "region": [seed]}, "parameters.lambda": 4}
    engine, ways = start(run := lattice("contact", [200, 200], 1, settings)), []
    for time in 0, 8, 400:
        advance(engine, run, [time])
        ways.append(goes_by_tries(engine))
    assert ways == [True, False, True]


def test_a_dead_lattice_reaches_any_time():
    engine = start(run := lattice("contact", SHAPES[2], 1, DECAY))
    assert advance(engine, run, [1e12])[0, 1] == 0 and engine.events == engine.sites


def test_a_large_lattice_asks_for_clocks_only_when_it_turns_to_them(monkeypatch):
    run = lattice("contact", [2100, 2100], 1, DECAY | {"initial": {"occupied": 0.001}})
    assert SplitEngine.memory_needed(run, 1) < 3 * run.space.sites
    monkeypatch.setattr("hpcsim.engines.memory._node_memory", lambda: 10 * run.space.sites)
    advance(engine := start(run), run, [1])
    with pytest.raises(InputError, match="turning to clocks"):
        advance(engine, run, [1e6])


def test_a_switch_frees_a_large_lattice_s_blocks_before_it_makes_the_next(monkeypatch):
    run = lattice("contact", [1100, 1000], 1, DECAY | {"initial": {"occupied": 0.001}})
    engine, built, alive = start(run), Blocks.__init__, []
    old = weakref.ref(engine._blocks)
    monkeypatch.setattr(Blocks, "__init__", lambda *given: alive.append(old()) or built(*given))
    advance(engine, run, [1e6])
    assert alive == [None] and SplitEngine.most_memory(run, 1) > 18 * run.space.sites


@pytest.mark.parametrize("radius", [1, 10, 21, 45, 60])
@pytest.mark.parametrize(
    "shape", [[125, 80_000], [80, 125_000], [3200, 3200], [6100, 6100]], ids=str
)
@pytest.mark.parametrize("boundary", ["periodic", "closed"])
def test_a_tile_s_divisions_are_exact_however_long_it_is(shape, radius, boundary):
    run = lattice("contact", shape, 1, radius=radius, boundary=boundary)
    for plan in try_plan_for(run), plan_for(run):
        rows, side = Tiling(run, plan, ALONE, Tuning()).sides
        assert (rows * side - 1) * ((1 << INVERSE_SHIFT) // side + 1) >> INVERSE_SHIFT == rows - 1


def test_a_checkpoint_from_before_there_were_tries_goes_on():
    run = build("contact-2d-periodic")
    old, new = start(run, way="clocks"), start(run)
    new.restore(3, old.save())
    np.testing.assert_equal(advance(new, run, [1]), advance(old, run, [1]))


@pytest.mark.parametrize("way", ["tries", "alternating"])
def test_tries_cross_an_epoch(way):
    run = build("contact-2d-periodic")
    fields, scalars, _ = start(run, way=way).save()
    now = 1001 * EPOCH - 1
    late = scalars | {"epoch": 1000, "now": EPOCH - 1, "look": [now + 0.5, 0.5, 0, 0.0]}
    found = []
    for tile in None, 40:
        (engine := start(run, way=way, tile=tile)).restore(3, Saved(fields, late))
        found.append((advance(engine, run, now + run.times), ending(engine)))
    np.testing.assert_equal(*found)
    assert engine.events == pytest.approx(history(start(run), run)[1][1], rel=0.05)


@pytest.mark.parametrize(
    "settings",
    [
        {"parameters.lambda": -1},
        {"parameters.lambda": 1e9},
        {"model.rates.empty -> occupied": "1 / near(occupied)"},
        {"model.rates.empty -> occupied": "frac(occupied) - 0.3"},
        {"model.rates.empty -> occupied": "(x - 1) * frac(occupied)"},
        {"model.rates.empty -> occupied": "exp(-x * frac(occupied))"},
        {"model.rates.empty -> occupied": "exp(sin(t) * frac(occupied))"},
        {"space.shape": [1, 5000], "space.neighbourhood": "square"},
    ],
    ids=str,
)
def test_what_no_table_can_hold_is_left_to_clocks(settings):
    with pytest.raises(Misfit):
        try_plan_for(lattice("contact", SHAPES[2], 1, settings))
