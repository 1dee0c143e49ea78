"""Turns a state model into tables for tries."""

import itertools
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from hpcsim.engines.rates.layout import FAULTY
from hpcsim.engines.rates.state_plan import state_plan
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.lattice import Places
from hpcsim.engines.serial.state_checks import Check, source_for
from hpcsim.engines.serial.state_pairs import (
    Channel,
    Channels,
    Pairs,
    parts_of,
    with_stirring,
)
from hpcsim.engines.serial.tries import Outcomes, TryPlan, gate_of
from hpcsim.engines.spans.families import STIRRING
from hpcsim.engines.spans.parts import Direction
from hpcsim.engines.spans.plan import SpanPlan
from hpcsim.expressions.evaluate import evaluate
from hpcsim.random.alias import alias_table
from hpcsim.spec.model import Model
from hpcsim.spec.run import Run

_MOST_THRESHOLDS = 2**16  # a larger table would miss the cache
_MOST_ENTRIES = 2**21
_MOST_DIRECTIONS = 16


class _Looks:
    """Any rates, from the table by neighbourhood. The actor is its own partner."""

    def __init__(self, run: Run, stir: float) -> None:
        plan = state_plan(replace(run, model=replace(run.model, stir=None)))
        rules = plan.rules
        self.valid = plan.constants["TABLE"] and rules.cumulative.size <= _MOST_THRESHOLDS
        self.valid = self.valid and rules.bound.max() < FAULTY / 2**50
        self.cumulative = rules.cumulative.reshape(-1, plan.constants["CHOICES"])
        self.weight, self.shares = rules.weight, False
        self.directions = [Direction((0,), (1.0,))]
        self.factors: list[Any] = []
        self.channels: Channels = defaultdict(list)
        for rule in run.model.rules:
            (old,), (new,) = rule.left, rule.right
            self.channels[0, old, old].append(Channel(0.0, new, old, gate_of(rule)))
        leaving = {rule.left[0] for rule in run.model.rules}
        self.acting = with_stirring(leaving, len(run.model.species), stir)


def _outcomes(
    model: Model, channels: Channels, acting: set[int], choices: int, kinds: int
) -> Outcomes:
    states = len(model.species)
    stale, cells = states + 2, 2 * states + 2
    outcomes = Outcomes(model, kinds * cells * cells * (choices + 1), at.CHECK + 1)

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
    for kind, state, theirs in np.ndindex(kinds, states, cells):
        columns = {at.OWN_CHANGE: -stale, at.DROPS: 1, at.GROWTH: -1}
        outcomes.set(first(kind, state + stale, theirs) + choices, [], [], columns)
    return outcomes


def state_tries(run: Run, places: Places, plan: SpanPlan | None) -> TryPlan | None:
    """None if no table bounds the rates, or one of them could be at fault."""
    model, neighbours = run.model, len(places.around)
    states, cells = len(model.species), 2 * len(model.species) + 2
    stir = 0.0 if model.stir is None else float(evaluate(model.stir, run.parameters))
    families = (
        [one for one in plan.families if one.rule.key != STIRRING or one.rule.gate] if plan else []
    )
    checks: list[Check] = []
    parts = parts_of(run, places, families, checks)
    way: Any = None if parts is None else Pairs(run, parts, stir)
    # Among holes, some site takes all of `frac` from one neighbour, and all pairs would pay for it.
    poor = way is None or not way.valid or (way.shares and run.space.habitat is not None)
    if poor and plan is None:
        table = _Looks(run, stir)
        way = table if table.valid or way is None else way
    if way is None or not way.valid or len(way.directions) > _MOST_DIRECTIONS:
        return None
    looks, channels, acting = isinstance(way, _Looks), way.channels, way.acting
    directions = [
        *way.directions,
        Direction(tuple(places.steps.tolist()), (1.0,) * len(places.steps)),
    ]
    kinds = len(directions)  # the last is for stirring
    for own, other in np.ndindex(states, states) if stir else ():
        if own != other and own in acting:
            channels[kinds - 1, own, other] = [Channel(stir / (1 + (other in acting)), other, own)]

    choices = max([1, *map(len, channels.values())])
    sums: Any = np.zeros((kinds, cells, cells, choices))
    for (kind, own, other), row in channels.items():
        for theirs in [other, other + states + 2][: 1 + (other < states)]:
            sums[kind, own, theirs, : len(row)] = [channel.rate for channel in row]
    sums = sums.cumsum(axis=-1).reshape(kinds, -1, choices)
    by_choice = _outcomes(model, channels, acting, choices, kinds).table.reshape(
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
    for kind in range(looks, kinds):
        limits = np.unique(np.append(sums[kind], 0.0))
        if len(limits) * (len(directions[kind].offsets) + by_choice[0, :, 0].size) > _MOST_ENTRIES:
            return None
        for low, high in itertools.pairwise(limits.tolist()):
            first = sum(map(len, blocks))
            proposals += [
                ((high - low) * w, step, first) for step, w in zip(*directions[kind], strict=True)
            ]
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
        "STIR": stir > 0,
        "DENSE": len(acting) == states,
        "LOOKS": looks,
        "WIDTH": outcomes.shape[1],
        "TRY_CHOICES": choices * looks,
        "SHARES": way.shares,
        "FACTORS": len(way.factors),
    }
    least = np.where(np.arange(states) > 0, stir * len(places.steps), 0.0)
    least = least + plan.blind if plan else least
    cost = 5 + 4 * (len(acting) < states) + 5 * bool(way.shares or way.factors) + neighbours * looks
    constants["CHECKS"], functions = bool(checks), ""
    if plan and checks:
        functions, cost = source_for(run, plan, checks), cost + 10
        tables["constants"] = plan.tables.inputs.values()
        constants["STALE"] = 0 if constants["DENSE"] else states + 2
    return TryPlan(constants, tables, cost, least, functions, way.factors)
