"""Drives an engine in ways that must not change its trajectory."""

import json

import numpy as np

from hpcsim.engines.base import Saved
from hpcsim.engines.choose import make_engine


def advance(engine, run, times, **options):
    """The densities at those of `times` that were reached."""
    density = np.full((len(times), len(run.model.names)), np.nan)
    return density[: engine.advance(np.array(times, float), density, **options)]


def started(run, replicate=0, **options):
    engine = make_engine(run, **options)
    engine.start(replicate)
    return engine


def outcome(engine):
    """For `np.testing.assert_equal`."""
    losses = engine.first_losses(), engine.extinction_times()
    return engine.time, engine.events, engine.sites, losses, engine.snapshot()


def restored(engine, run, replicate=0):
    """A new engine, from a checkpoint that has been through JSON."""
    fields, scalars, tables = engine.save()
    fresh = make_engine(run)
    fresh.restore(replicate, Saved(fields, json.loads(json.dumps(scalars)), tables))
    return fresh
