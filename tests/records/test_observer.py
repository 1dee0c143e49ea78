"""The observer on lattices that are handed to it: random formulas, frozen states and exact sums."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from hpcsim.engines.records import layout, tables
from hpcsim.engines.records.observer import Observer
from hpcsim.errors import InputError
from hpcsim.expressions.tree import reads_partner
from hpcsim.parallel.grid import Grid
from hpcsim.spec.load import study_from_document
from hpcsim.spec.run import Map
from tests.records.truth import mean_of
from tests.reference import random_language, world
from tests.reference.whole import Whole, after


def looks(run, lattices, usable):
    """The row, and why the run would stop, for each lattice of (lattice, site, species)."""
    engine = SimpleNamespace(grid=Grid(run.space.shape), sites=usable.sum(), last_event=lambda: 0.5)
    observer, rows, stops = Observer(run, engine), np.zeros((len(lattices), run.columns)), []
    for number, counts in enumerate(lattices):
        engine.snapshot = lambda counts=counts: world.to_snapshot(run, counts)
        observer.write_to(rows[number:], 1)
        stops.append(observer.look(engine, counts.sum(axis=0) / usable.sum()))
    return rows[:, len(run.model.names) :], np.array(stops)


def sparse_lattices(run, usable, count=200):
    random, species = np.random.default_rng(run.seed), len(run.model.species)
    filled = random.random((count, len(usable), species)) < random.random((count, 1, species)) ** 2
    if run.model.kind == "particles":
        counts = random.integers(1, 4, filled.shape) * filled
    else:
        counts = filled.argmax(axis=2)[..., None] == np.arange(species)
    return (counts * usable[:, None]).astype(np.int16)


def steady(seed):
    """A random model with nothing that changes, which records its own rates."""
    document, maps = random_language.document(seed)
    document["parameters"] |= {"rain": 0.0, "gust": 1.5}
    document |= {"intervention": []}
    if stack := maps.get("k.npy (all bands)"):
        document["parameters"]["k"], maps["k.npy"] = (
            {"file": "k.npy"},
            Map("k.npy", stack.values[0]),
        )
    rules = study_from_document(document, maps).points[0].model.rules
    texts = dict.fromkeys(rule.text for rule in rules if not reads_partner(rule.rate))
    return document | {"output": {"record": {f"r{n}": one for n, one in enumerate(texts)}}}, maps


SEEDS = [pytest.param(n, marks=[pytest.mark.validation] * (n > 1)) for n in range(60)]


@pytest.mark.parametrize("seed", SEEDS)
def test_random_models_records_and_frozen_states(seed, monkeypatch):
    monkeypatch.setattr(tables, "_TILES", [(1, 1, 1 + seed % 3)] * 3)
    document, maps = steady(seed)
    document["parameters"]["t"] = 0.4  # a file's own name wins
    document["run"]["stop_when_frozen"] = True
    try:
        (study := study_from_document(document, maps)).check_recordable()
    except InputError as refusal:
        assert "cannot tell" in str(refusal)
        document["run"]["stop_when_frozen"] = False
        document["output"]["record"]["all"] = "G"
        study = study_from_document(document, maps)
    (run,) = study.points
    usable = world.usable_sites(run)
    counts = sparse_lattices(run, usable)
    rows, stops = looks(run, counts, usable)
    for found, formula in zip(rows.T, run.recording.expressions.values(), strict=False):
        true = mean_of(run, formula, counts, usable, [0.4])
        np.testing.assert_allclose(found, true, 1e-11, 1e-13)
    if run.recording.stop_when_frozen:
        active = np.zeros(len(counts), bool)
        for rates, changes in Whole(run, usable).channels(counts):
            lattices, sites = np.nonzero(rates)
            changed = (after(counts, lattices, sites, changes) != counts[lattices]).any(axis=(1, 2))
            active[lattices[changed]] = True
        np.testing.assert_array_equal(stops == layout.FROZEN, ~active)


def record_of(values, tile, monkeypatch):
    monkeypatch.setattr(tables, "_TILES", [(1, 1, tile)] * 3)
    document = {
        "model": {"species": ["A"], "rates": {"A -> 0": 1}},
        "parameters": {"v": {"file": "v"}},
        "output": {"record": {"r": "v / A"}},
    }
    (run,) = study_from_document(
        document, {"v": Map("v", np.nan_to_num(values, posinf=1, neginf=-1))}
    ).points
    counts = np.isfinite(values).astype(int)[None, :, None]
    return looks(run, counts, np.ones(len(values), bool))[0][0, 0] * len(values)


@pytest.mark.slow
@pytest.mark.parametrize("decades", [0, 10, 250])
def test_sums_are_exact_in_any_order(decades, monkeypatch):
    random = np.random.default_rng(decades)
    values = random.normal(size=2048) * 10.0 ** random.uniform(-decades, decades, 2048)
    for rest in (values, values * 1e-17, -abs(values)):
        terms = np.concatenate([values, rest, -values, rest])
        found = {record_of(random.permutation(terms), tile, monkeypatch) for tile in (7, 64, 1024)}
        assert len(found) == 1
        assert found.pop() == pytest.approx(math.fsum(terms), rel=3e-16, abs=0)
    assert record_of(np.array([1, np.inf, -3]), 2, monkeypatch) == np.inf
    assert record_of(np.array([1, -np.inf, -3]), 2, monkeypatch) == -np.inf
    assert np.isnan(record_of(np.array([np.inf, 2, -np.inf]), 2, monkeypatch))
