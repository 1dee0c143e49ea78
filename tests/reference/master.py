"""The exact distribution of a tiny system, from its master equation or its Markov chain."""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.operators import divide
from tests.reference import world
from tests.reference.world import LOST, NOWHERE


class Solution(NamedTuple):
    states: np.ndarray  # (state, site, species)
    chances: np.ndarray  # of each state
    events: float  # the expected number
    escaped: float  # the chance of having passed the cap, which `chances` leaves out
    history: np.ndarray  # the expected total of each species, averaged over `looks`

    def mean_totals(self):
        return self.chances @ self.states.sum(axis=1)

    def shuffled(self):
        """The distribution after a random permutation of the sites, if all orders are listed."""
        _, group = np.unique(self.states.sum(axis=1), axis=0, return_inverse=True)
        return self._replace(chances=(np.bincount(group, self.chances) / np.bincount(group))[group])

    def tally(self, counts):
        """How often each state occurs in (sample, site, species); last, all other states."""
        index = {key: row for row, key in enumerate(_keys(self.states))}
        rows = [index.get(key, len(index)) for key in _keys(counts)]
        return np.bincount(rows, minlength=len(index) + 1)


def looks(run, time):
    """The times over which `Solution.history` averages."""
    steps = int(time) if run.model.kind == "automaton" else max(32, int(time) // 2)
    return np.linspace(0, time, steps + 1)


def _keys(states):
    flat = np.ascontiguousarray(states, np.int16).reshape(len(states), -1)
    return flat.view(f"V{2 * flat.shape[1]}").ravel().tolist()


class _Rules:
    """The rules of a run, applied to many states at once."""

    def __init__(self, run):
        self.run = run
        self.usable = world.usable_sites(run)
        self.neighbours = world.neighbours(run, self.usable)
        self.destinations = world.destinations(run, self.usable)
        self.values = world.parameter_values(run)

    def tally(self, species):
        return np.bincount(species, minlength=len(self.run.model.species)).astype(np.int16)

    def rate(self, rule, states, site):
        """The rule's total rate on a site, in each of `states`."""
        model = self.run.model
        here = states[:, site].astype(float)
        near = states[:, [i for i in self.neighbours[site] if i != NOWHERE]].sum(axis=1)
        tuples = np.ones(len(states))
        for species, number in Counter(rule.left).items():
            for taken in range(number):
                tuples *= here[:, species] - taken
        if model.kind == "particles" and not model.count_self:
            here, near = here - self.tally(rule.left), near - self.tally(rule.left)

        def term(term):
            top = (here if term.kind == "count" else near)[:, term.species].sum(axis=1)
            return divide(top, near.sum(axis=1)) if term.kind == "frac" else top

        values = {name: v[site] if np.ndim(v) else v for name, v in self.values.items()}
        return tuples * np.where(tuples > 0, evaluate(rule.rate, values, term), 0.0)

    def targets(self, site):
        return self.destinations[site if len(self.destinations) > 1 else 0]

    def jumps(self, states):
        """Every way out of `states`, as (rates, the states that follow)."""
        model = self.run.model
        for site, rule in itertools.product(np.flatnonzero(self.usable), model.rules):
            rate, left = self.rate(rule, states, site), self.tally(rule.left)
            if rule.kind == "growth":
                yield np.maximum(rate, 0), _changed(states, site, left)
                yield np.maximum(-rate, 0), _changed(states, site, -left)
            elif rule.kind == "reaction":
                yield rate, _changed(states, site, self.tally(rule.right) - left)
            else:
                gone, targets = _changed(states, site, -left), self.targets(site)
                for target in targets[targets != NOWHERE]:
                    after = gone if target == LOST else _changed(gone, target, left)
                    yield rate / len(targets), after
        if model.stir is not None and self.run.approach == "lattice":
            rate = np.full(len(states), evaluate(model.stir, self.values))
            for site in np.flatnonzero(self.usable):
                for target in self.targets(site)[self.targets(site) != NOWHERE]:
                    after = states.copy()
                    after[:, [site, target]] = states[:, [target, site]]
                    yield rate, after


def _changed(states, site, change):
    after = states.copy()
    after[:, site] += change
    return after


def _generator(rules, start, cap):
    """The states that can be reached, and the rates between them. Index -1 is past the cap."""
    index = {_keys(start)[0]: 0}
    found, edges = [start], [(np.zeros(1, int), np.zeros(1, int), np.zeros(1))]
    while len(frontier := found[-1]):
        first, fresh = len(index) - len(frontier), [frontier[:0]]
        for rate, after in rules.jumps(frontier):
            if not np.all(np.isfinite(rate) & (rate >= 0)):
                raise ValueError("a rate is negative or not finite")
            rows = np.flatnonzero((rate > 0) & (after != frontier).any(axis=(1, 2)))
            inside = after[rows].sum(axis=(1, 2)) <= cap
            known, columns = len(index), np.full(len(rows), -1)
            if inside.any():
                keys = _keys(after[rows[inside]])
                columns[inside] = [index.setdefault(key, len(index)) for key in keys]
            numbers, where = np.unique(columns, return_index=True)
            fresh.append(after[rows[where[numbers >= known]]])
            edges.append((first + rows, columns, rate[rows]))
        found.append(np.concatenate(fresh))
    return np.concatenate(found), *map(np.concatenate, zip(*edges, strict=True))


def _solve_process(rules, start, time, cap):
    states, source, target, rate = _generator(rules, start, cap)
    size = len(states) + 2  # two more unknowns: the expected events, and the chance of escape
    shape = (size, size)
    flow = sparse.coo_array((rate, (target % size, source)), shape)
    flow += sparse.coo_array((-rate, (source, source)), shape)
    flow += sparse.coo_array((rate, (np.full_like(source, size - 2), source)), shape)
    first, times = np.eye(1, size)[0], looks(rules.run, time)
    if time > 50:  # a dense exponential costs no more for a long time than for a short one
        step = linalg.expm(flow.toarray() * times[1])
        path = np.array(list(itertools.accumulate(times[1:], lambda p, _: step @ p, initial=first)))
    else:
        path = expm_multiply(flow.tocsr(), first, 0, time, len(times))
    history = path[:, :-2].mean(axis=0) @ states.sum(axis=1)
    return Solution(states, path[-1, :-2], path[-1, -2], path[-1, -1], history)


def _solve_automaton(rules, start, steps):
    model, sites = rules.run.model, np.flatnonzero(rules.usable)
    labels = np.array(list(itertools.product(range(len(model.species)), repeat=len(sites))))
    states = np.zeros((len(labels), *start.shape[1:]), np.int16)
    states[:, sites] = labels[..., None] == np.arange(len(model.species))
    step = np.ones((len(states), len(states)))
    for column, site in enumerate(sites):
        chance = states[:, site].astype(float)
        for rule in model.rules:
            change = rules.tally(rule.right) - rules.tally(rule.left)
            chance += rules.rate(rule, states, site)[:, None] * change
        step *= chance[:, labels[:, column]]
    path = [(states == start).all(axis=(1, 2)).astype(float)]
    for _ in range(steps):
        path.append(path[-1] @ step)
    history = np.mean(path, axis=0) @ states.sum(axis=1)
    return Solution(states, path[-1], float(steps * len(sites)), 0.0, history)


def solve(run, time=None, cap=np.inf):
    """The distribution at `time` (by default `until`) of a run whose start is not random.

    A model that can grow needs a `cap` on the whole population; see `Solution.escaped`.
    """
    rules = _Rules(run)
    first, second = (
        world.initial_counts(run, rules.usable, np.random.default_rng(seed)) for seed in (0, 1)
    )
    assert np.array_equal(first, second), "the initial state must not be random"
    start, time = first[None].astype(np.int16), run.until if time is None else time
    if run.model.kind == "automaton":
        return _solve_automaton(rules, start, int(time))
    return _solve_process(rules, start, time, cap)
