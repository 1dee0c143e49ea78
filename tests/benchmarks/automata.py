"""Automata: against NumPy with a lookup table, against size, and in memory."""

import tempfile
from pathlib import Path

import numpy as np

from hpcsim.expressions.evaluate import evaluate
from tests.benchmarks import ours
from tests.benchmarks.harness import Row, Sample, benchmark, race, ratio, timed
from tests.support import point

MODEL = "tolerance"
# Near its equilibrium, so that a few steps of a large lattice are typical ones.
START = {"initial": {"winner_only": 0.45, "loser_only": 0.06, "both": 0.4}}


class NumpyAutomaton:
    """The four-state model as a careful NumPy user would write it."""

    def __init__(self, side):
        run = point(MODEL, START)
        groups = dict(run.model.groups)
        # Both groups' counts share a byte, as winners + 10 losers, with the site's own included.
        weights = [(s in groups["winner"]) + 10 * (s in groups["loser"]) for s in range(4)]
        self.weights = np.array(weights, np.uint8)
        chances = np.zeros((100, 4, 4))
        for rule in run.model.rules:
            (own,), (new,) = rule.left, rule.right
            losers, winners = np.divmod(np.arange(100) - weights[own], 10)
            frac = {groups["winner"]: winners / 8, groups["loser"]: losers / 8}
            chances[:, own, new] = evaluate(
                rule.rate, run.parameters, lambda t, f=frac: f[t.species]
            )
        chances[:, range(4), range(4)] = 1 - chances.sum(axis=2)
        self.bounds = chances.cumsum(axis=2).reshape(400, 4).T[:3].astype(np.float32, order="C")
        self.rng = np.random.default_rng(1)
        shares = [run.initial[0].fills[state] for state in range(4)]
        self.state = self.rng.choice(np.arange(4, dtype=np.uint8), (side, side), p=shares)
        # Work arrays are made once, since fresh pages cost more than the arithmetic.
        self.index = np.empty((side, side), np.intp)
        self.chance, self.bound = np.empty((2, side, side), np.float32)

    def advance(self, steps):
        state, index, chance, bound = self.state, self.index, self.chance, self.bound
        for _ in range(steps):
            index[...] = state
            weight = np.pad(self.weights.take(index, mode="wrap"), 1, mode="wrap")
            rows = weight[:-2] + weight[1:-1] + weight[2:]
            near = rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]
            index[...] = near * np.uint16(4) + state
            self.rng.random(dtype=np.float32, out=chance)
            state[...] = 0
            for bounds in self.bounds:
                state += (chance >= bounds.take(index, out=bound, mode="wrap")).view(np.uint8)


def _numpy(side, warm, span):
    automaton = NumpyAutomaton(side)
    automaton.advance(warm)

    def contender():
        seconds = timed(automaton.advance, span)
        return Sample(seconds, span * side**2, float(np.mean(automaton.state == 0)))

    return contender


def _ours(side, warm, span):
    overrides = {**START, "space.shape": [side, side], "output.snapshots": []}
    return ours.engine(MODEL, overrides, warm=warm, span=span)


def _peak(side):
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"space.shape=[{side},{side}]", "run.until=2", "output.snapshots=[2]"]
        words = [word for setting in settings for word in ("--set", setting)]
        return ours.command("run", MODEL, "-o", Path(folder, "out.h5"), "--quiet", *words).peak


@benchmark
def automaton(quick):
    small, large, largest = (256, 512, 2048) if quick else (256, 4096, 8192)
    steps = {small: 50 if quick else 500, large: 2}
    contenders = {}
    for side, span in steps.items():
        contenders[f"hpcsim {side}"] = _ours(side, 1, span)
        contenders[f"NumPy {side}"] = _numpy(side, 1, span)
    results = race(contenders, rounds=3 if quick else 7)
    for side in steps:
        yield ratio(
            f"automaton {side}x{side}, against NumPy with a lookup table",
            results,
            f"hpcsim {side}",
            f"NumPy {side}",
            at_least=6,
            within=0.02,
            per="updates",
        )
    yield ratio(
        f"automaton, cost per update at {large}x{large} over {small}x{small}",
        results,
        f"hpcsim {small}",
        f"hpcsim {large}",
        at_most=1.4,
        per="updates",
    )
    growth = (_peak(largest) - _peak(64)) / largest**2
    detail = "growth in peak memory of a run that writes a snapshot"
    yield Row(f"automaton {largest}x{largest}, memory", growth, "bytes/site", None, 4, detail)
