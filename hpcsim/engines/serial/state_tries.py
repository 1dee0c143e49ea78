"""Turns a state model into tables for tries.

A rate that is linear in `near` and `frac` is a sum over pairs of sites, and either site of a pair
can offer the event. The cause does, so that empty space costs nothing; where both states act
anyway, each offers half.
"""

import itertools
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hpcsim.engines.rates.layout import FAULTY
from hpcsim.engines.rates.plan import has_walls
from hpcsim.engines.rates.state_plan import state_plan
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.lattice import Places
from hpcsim.engines.serial.tries import Outcomes, TryPlan
from hpcsim.expressions.algebra import ZERO, total, variable
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.polynomial import linear
from hpcsim.expressions.tree import Expr, Number, Term, substitute
from hpcsim.random.alias import alias_table
from hpcsim.spec.model import Model
from hpcsim.spec.run import Map, Run

_MOST_THRESHOLDS = 2**16  # a larger table would miss the cache
_MOST_ENTRIES = 2**21
_NEIGHBOURHOOD, _STIRRING = range(2)  # the kinds of direction


class _Part(NamedTuple):
    """A term of a rule's rate."""

    old: int
    new: int
    cause: int | None  # the state of each neighbour that adds `rate`, or None if it is constant
    shared: bool  # the rate is divided among the usable neighbours
    rate: Expr


class _Channel(NamedTuple):
    """Something that a pair of sites can do."""

    rate: float  # for each offset
    own: int  # their states afterwards
    partner: int
    thinning: dict[int, int] = {}  # columns of the outcome


#: By kind of direction, and the states of the actor and its partner.
Channels = dict[tuple[int, int, int], list[_Channel]]


@lru_cache(maxsize=8)
def _parts(model: Model, alone: bool) -> list[_Part] | None:
    """The terms of all rates, if each is linear in its neighbours."""
    states, parts = len(model.species), []
    for rule in model.rules:
        (old,), (new,) = rule.left, rule.right

        def counted(term: Term, old: int = old) -> Expr:
            if term.kind == "count":
                return Number(float(old in term.species))
            first = states * (term.kind == "frac")
            return ZERO if alone else total(variable(first + state) for state in term.species)

        if (form := linear(substitute(rule.rate, counted))) is None:
            return None
        parts += [_Part(old, new, None, False, form[0])] * (form[0] != ZERO)
        parts += [_Part(old, new, i % states, i >= states, rate) for i, rate in form[1].items()]
    return parts


def _with_stirring(acting: set[int], states: int, stir: float) -> set[int]:
    """Of two states that swap, one must act."""
    idle = [state for state in range(states) if state not in acting]
    return acting | set(idle[1:]) if stir else acting


class _Pairs:
    """The channels of linear rates, unless `valid` is False: some term could be negative."""

    def __init__(self, run: Run, parts: list[_Part], neighbours: int, stir: float) -> None:
        states = len(run.model.species)
        causes = {part.old if part.cause is None else part.cause for part in parts}
        self.acting = _with_stirring(causes, states, stir)
        self.shares = has_walls(run) and any(part.shared for part in parts)
        self.factors: list[Any] = []
        self.channels: Channels = defaultdict(list)
        self.offsets = neighbours if any(part.cause is not None for part in parts) else 1
        values = {name: v.values if isinstance(v, Map) else v for name, v in run.parameters.items()}
        # A map may have no data where there is no habitat.
        usable = np.nan_to_num(h.values) != 0 if isinstance(h := run.space.habitat, Map) else True
        self.valid = True
        for part in parts:
            rates, thinning = evaluate(part.rate, values), {at.SHARED: int(part.shared)}
            rates = np.where(usable, rates, 0.0) if rates.ndim else rates
            self.valid &= bool(((rates >= 0) & (rates < FAULTY / 2**50)).all())
            rate = float(rates.max())
            if rates.ndim and self.valid:
                self.factors += [1.0] * (not self.factors) + [rates / (rate or 1.0)]
                thinning[at.FACTOR] = len(self.factors) - 1
            self._add(part, rate / neighbours if part.shared else rate, thinning, states)

    def _add(self, part: _Part, rate: float, thinning: dict[int, int], states: int) -> None:
        old, new, cause = part[:3]
        if cause is None:
            for other in range(states + 1):
                channel = _Channel(rate / self.offsets, new, other, thinning)
                self.channels[_NEIGHBOURHOOD, old, other].append(channel)
            return
        pulled = 1.0 if cause == old else 0.5 if old in self.acting else 0.0
        if pulled:
            channel = _Channel(rate * pulled, new, cause, thinning)
            self.channels[_NEIGHBOURHOOD, old, cause].append(channel)
        if pulled < 1:
            channel = _Channel(rate * (1 - pulled), cause, new, thinning | {at.ON_PARTNER: 1})
            self.channels[_NEIGHBOURHOOD, cause, old].append(channel)


class _Looks:
    """Any rates, from the table by neighbourhood. The actor is its own partner."""

    def __init__(self, run: Run, stir: float) -> None:
        plan = state_plan(replace(run, model=replace(run.model, stir=None)))
        rules = plan.rules
        self.valid = plan.constants["TABLE"] and rules.cumulative.size <= _MOST_THRESHOLDS
        self.valid = self.valid and rules.bound.max() < FAULTY / 2**50
        self.cumulative = rules.cumulative.reshape(-1, plan.constants["CHOICES"])
        self.weight, self.shares, self.offsets = rules.weight, False, 1
        self.factors: list[Any] = []
        self.channels: Channels = defaultdict(list)
        for rule in run.model.rules:
            (old,), (new,) = rule.left, rule.right
            self.channels[_NEIGHBOURHOOD, old, old].append(_Channel(0.0, new, old))
        leaving = {rule.left[0] for rule in run.model.rules}
        self.acting = _with_stirring(leaving, len(run.model.species), stir)


def _outcomes(model: Model, channels: Channels, acting: set[int], choices: int) -> Outcomes:
    states = len(model.species)
    stale, cells = states + 2, 2 * states + 2
    outcomes = Outcomes(model, 2 * cells * cells * (choices + 1), at.FACTOR + 1)

    def first(kind: int, own: int, theirs: int) -> int:
        return ((kind * cells + own) * cells + theirs) * (choices + 1)

    for (kind, own, other), row in channels.items():
        for theirs in [other, other + stale][: 1 + (other < states)]:
            listed = other in acting or theirs >= stale
            for choice, channel in enumerate(row):
                idle = listed and channel.partner not in acting
                columns = channel.thinning | {
                    at.OWN_CHANGE: channel.own - own,
                    at.PARTNER_CHANGE: channel.partner + stale * idle - theirs,
                    at.DROPS: channel.own not in acting,
                    at.GROWTH: (channel.partner in acting and not listed)
                    - (channel.own not in acting),
                }
                both = [(own, channel.own), (other, channel.partner)]
                lost, gained = map(list, zip(*(p for p in both if p[0] != p[1]), strict=True))
                outcomes.set(first(kind, own, theirs) + choice, lost, gained, columns)
    for kind, state, theirs in np.ndindex(2, states, cells):
        columns = {at.OWN_CHANGE: -stale, at.DROPS: 1, at.GROWTH: -1}
        outcomes.set(first(kind, state + stale, theirs) + choices, [], [], columns)
    return outcomes


def state_tries(run: Run, places: Places) -> TryPlan | None:
    """None if no table bounds the rates, or one of them could be at fault."""
    model, neighbours = run.model, len(places.around)
    states, cells = len(model.species), 2 * len(model.species) + 2
    stir = 0.0 if model.stir is None else float(evaluate(model.stir, run.parameters))
    parts = _parts(model, neighbours == 0)
    way: Any = None if parts is None else _Pairs(run, parts, neighbours, stir)
    # Among holes, some site takes all of `frac` from one neighbour, and all pairs would pay for it.
    if way is None or not way.valid or (way.shares and run.space.habitat is not None):
        table = _Looks(run, stir)
        way = table if table.valid or way is None else way
    if not way.valid:
        return None
    looks, channels, acting = isinstance(way, _Looks), way.channels, way.acting
    for own, other in np.ndindex(states, states) if stir else ():
        if own != other and own in acting:
            channels[_STIRRING, own, other] = [_Channel(stir / (1 + (other in acting)), other, own)]

    choices = max([1, *map(len, channels.values())])
    sums: Any = np.zeros((2, cells, cells, choices))
    for (kind, own, other), row in channels.items():
        for theirs in [other, other + states + 2][: 1 + (other < states)]:
            sums[kind, own, theirs, : len(row)] = [channel.rate for channel in row]
    sums = sums.cumsum(axis=-1).reshape(2, -1, choices)
    by_choice = _outcomes(model, channels, acting, choices).table.reshape(
        *sums.shape[:2], choices + 1, -1
    )

    # A try is an offset and a band of levels. The band alone says what each pair of cells does.
    blocks, proposals = [np.zeros_like(by_choice[0, :1, 0])], []
    thresholds = np.zeros((0, choices))
    if looks:  # the first block is by state and choice instead
        bound = way.cumulative.max()
        thresholds = way.cumulative / (bound or 1.0)
        blocks.append(by_choice[0, :: cells + 1].reshape(-1, by_choice.shape[-1]))
        proposals.append((bound, 0, 1))
    offsets = [places.around.tolist() if way.offsets == neighbours else [0], places.steps.tolist()]
    for kind in range(looks, 2):
        limits = np.unique(np.append(sums[kind], 0.0))
        if len(limits) * (len(offsets[kind]) + by_choice[0, :, 0].size) > _MOST_ENTRIES:
            return None
        for low, high in itertools.pairwise(limits.tolist()):
            first = sum(map(len, blocks))
            proposals += [(high - low, offset, first) for offset in offsets[kind]]
            blocks.append(by_choice[kind, range(cells**2), (sums[kind] <= low).sum(axis=1)])
    if not sum(proposal[0] for proposal in proposals):
        return None
    rates, partners = np.array([p[0] for p in proposals]), np.array([p[1:] for p in proposals])
    cuts, others = alias_table(rates)
    outcomes = np.concatenate(blocks)
    partners[:, 1] *= outcomes.shape[1]
    weight = np.zeros(cells, np.int32)
    if looks:
        weight[: states + 1], weight[states + 1] = way.weight, -(2**30)
    tables = {
        "acts": np.isin(np.arange(cells), list(acting)).astype(np.uint8),
        "outcomes": outcomes,
        "rate": rates.sum(),
        "cuts": (cuts * 2.0**62).astype(np.int64),
        "proposals": np.stack([partners, partners[others]], axis=1).astype(np.int32),
        "directions": len(rates),
        "thresholds": (thresholds * 2.0**62).astype(np.int64),
        "weight": weight,
        "capacity": 0 if len(acting) == states else run.space.sites + 1,
    }
    constants = {
        "DENSE": len(acting) == states,
        "LOOKS": looks,
        "WIDTH": outcomes.shape[1],
        "TRY_CHOICES": choices * looks,
        "SHARES": way.shares,
        "FACTORS": len(way.factors),
    }
    least = np.where(np.arange(states) > 0, stir * len(places.steps), 0.0)
    cost = 5 + 4 * (len(acting) < states) + 5 * bool(way.shares or way.factors) + neighbours * looks
    return TryPlan(constants, tables, cost, least, factors=way.factors)
