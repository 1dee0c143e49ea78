"""Tables for a state model whose tries can come at one rate, whatever the sites hold."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiler.layouts import blank
from hpcsim.engines.rates.layout import IDLE, Spans
from hpcsim.engines.rates.plan import has_walls, make_rules, radius_of
from hpcsim.engines.rates.state_plan import state_plan
from hpcsim.engines.spans.families import STIRRING, families_of
from hpcsim.engines.spans.parts import is_fixed_pair, pair_parts, plain_parts
from hpcsim.engines.spans.simpler import simplest
from hpcsim.engines.split.layout import MOST_TRIES, Guided, Tries
from hpcsim.engines.split.plan import SplitPlan
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.tree import parameters
from hpcsim.spec.run import Map, Run
from hpcsim.types import Floats

_MOST_ENTRIES = 2**18
_MOST_LOOKS = 124
_CELL_BITS = {1: 8, 2: 8, 3: 9}
_FARTHEST = {1: 1000, 2: 127, 3: 19}  # with longer steps, a tile's sites would not fit `SITE_BITS`
_SLOWEST, _FASTEST = 2.0**-10, 2.0**20  # so that slabs fit an epoch, and can be numbered
_STRIDES = np.array([2**40, 2**20, 1])

#: The states of a site and of its partner, before and after.
Change = tuple[int, int, int, int]


class _Tables(NamedTuple):
    rate: float  # of tries, on each site
    steps: NDArray[np.int64]  # [step, axis], with missing axes first
    reach: int
    inert: list[bool]  # [state]: nothing happens among it and holes
    members: dict[str, Any]  # of `Tries`
    constants: dict[str, Any]
    weight: NDArray[np.int32] = np.zeros(1, np.int32)


class _Outcomes:
    """Numbers the changes in the totals. The first is nothing, and the second a swap."""

    def __init__(self, states: int) -> None:
        self._states = states
        self.nets = {(0,) * (states + 1): 1}

    def result(self, change: Change) -> int:
        net = np.subtract(
            *(np.bincount(one, minlength=self._states + 1) for one in (change[2:], change[:2]))
        )
        outcome = self.nets.setdefault(tuple(net.tolist()), len(self.nets) + 1)
        return change[2] | change[3] << 8 | outcome * (change[:2] != change[2:]) << 16


def _out_of_2_63(chances: Any) -> NDArray[np.int64]:
    """Certainty is the largest word."""
    scaled = (np.minimum(chances, 1.0) * 2.0**63).astype(np.uint64)
    return np.minimum(scaled, 2**63 - 1).astype(np.int64)


def _guided(weights: Floats) -> Guided:
    sums, bits = weights.cumsum(), min(max(len(weights).bit_length() + 4, 10), 18)
    at_most = _out_of_2_63(sums / sums[-1])
    guide = at_most.searchsorted(np.arange(2**bits) << 63 - bits)
    return Guided(at_most, guide.astype(np.uint16), 63 - bits)


def _bond_rates(run: Run, stir: float) -> dict[int, dict[Change, float]] | None:
    """By step, of which only one of two opposites is used. Step 0 has what a site does alone."""

    def offsets(steps: NDArray[np.int64]) -> NDArray[np.int64]:
        return steps[:, -3:] @ _STRIDES[-steps.shape[1] :]

    parts = plain_parts(run, offsets)
    families = families_of(run) if run.model.spans else []
    families = [one for one in families if one.sites > 1 and one.rule.key != STIRRING]
    if parts is None or not all(map(is_fixed_pair, families)):
        return None
    parts += [part for family in families for part in pair_parts(family, offsets)]
    if sum(len(part.direction.offsets) for part in parts) > _MOST_ENTRIES:
        return None
    rates: dict[int, dict[Change, float]] = defaultdict(lambda: defaultdict(float))
    states = len(run.model.species)
    for part in parts:
        rate = float(evaluate(part.rate, run.parameters)) / part.scale
        if not 0 <= rate < math.inf or (part.shared and has_walls(run)):
            return None
        a, b, c, d = part.before[0], part.before[-1], part.after[0], part.after[-1]
        for step, weight in zip(*part.direction, strict=True):
            if step:
                rates[abs(step)][(a, b, c, d) if step > 0 else (b, a, d, c)] += rate * weight
            for other in range(states + 1) if a == b and not step else ():
                rates[0][a, other, c, other] += rate * weight
    for step in _STRIDES[-len(run.space.shape) :].tolist() if stir else ():
        for a, b in np.ndindex(states, states):
            rates[step][a, b, b, a] += stir * (a != b)
    return rates


def _most(changes: dict[Change, float]) -> float:
    totals: dict[tuple[int, ...], float] = defaultdict(float)
    for change, rate in changes.items():
        totals[change[:2]] += rate
    return max(totals.values(), default=0.0)


def _pairs(run: Run, stir: float, outcomes: _Outcomes) -> _Tables | None:
    """A proposal is a step and a band of levels. The band alone says what each pair does."""
    if (bonds := _bond_rates(run, stir)) is None:
        return None
    alone, side = bonds.pop(0, {}), len(run.model.species) + 1
    scales = {step: most for step, changes in bonds.items() if (most := _most(changes))} or {0: 1.0}
    shared = {change: rate / math.fsum(scales.values()) for change, rate in alone.items()}
    # With half at each end of a bond, fewer tries will do. No bond begins beyond an edge, though.
    if run.space.boundary == "periodic" and 0 not in scales:
        shared = {change: rate / 2 for change, rate in shared.items()}
        shared |= {(b, a, d, c): rate for (a, b, c, d), rate in shared.items()}
    kinds: dict[Any, list[tuple[float, int]]] = {}
    blocks: list[list[int]] = []
    proposals: list[tuple[float, int, int]] = []
    for step, scale in scales.items():
        changes = {change: rate / scale for change, rate in bonds[step].items()}
        changes |= {change: rate + changes.get(change, 0.0) for change, rate in shared.items()}
        # Rounded, so that the steps of one kernel share their bands.
        kind = tuple((one, float(f"{rate:.14g}")) for one, rate in sorted(changes.items()) if rate)
        if kind not in kinds:
            kinds[kind], sums, spans, low = [], np.zeros((side, side)), [], 0.0
            for change, rate in kind:
                spans.append((sums[change[:2]], sums[change[:2]] + rate, change))
                sums[change[:2]] += rate
            for high in sorted({span[1] for span in spans}):
                if (len(blocks) + 1) * side**2 > _MOST_ENTRIES:
                    return None
                block = [a | b << 8 for a, b in np.ndindex(side, side)]
                for change in (change for start, stop, change in spans if start <= low < stop):
                    block[change[0] * side + change[1]] = outcomes.result(change)
                kinds[kind].append((high - low, len(blocks) * side**2))
                blocks, low = [*blocks, block], high
        proposals += [(scale * width, step, row) for width, row in kinds[kind]]
    if not 0 < len(proposals) <= 2**16:
        return None
    rates, numbers, rows = map(np.array, zip(*proposals, strict=True))
    steps = (numbers[:, None] + _STRIDES.sum() * 2**19) // _STRIDES % 2**20 - 2**19
    results = np.array(blocks, np.int32)
    acts = (results >> 16).any(axis=0).reshape(side, side)
    acts = np.diag(acts) | (acts[-1] | acts[:, -1]) & has_walls(run)
    members = {"results": results, "proposals": _guided(rates), "rows": rows.astype(np.int32)}
    # An event changes its partner, whose state another reads a step further on.
    reach, constants = 2 * int(np.abs(steps).max()), {"LOOKS": 0, "CHOICES": 0, "STIR": False}
    return _Tables(math.fsum(rates), steps, reach, (~acts).tolist(), members, constants)


def _looks(run: Run, stir: float, outcomes: _Outcomes) -> _Tables | None:
    """Any rates, from the table by neighbourhood."""
    around = [step for step in run.space.offsets() if any(step)]
    if run.model.spans or not radius_of(run) or len(around) > _MOST_LOOKS:
        return None
    plan = state_plan(replace(run, model=replace(run.model, stir=None)))
    rules, states, dimensions = plan.rules, len(run.model.species), len(run.space.shape)
    if not plan.constants["TABLE"] or rules.cumulative.size > _MOST_ENTRIES:
        return None
    stirring, bound = dimensions * stir, rules.bound.ravel()
    if not (rate := stirring + float(bound.max())) <= _FASTEST:
        return None
    becomes = np.where(
        rules.outcome == rules.nothing, np.arange(states + 1)[:, None], rules.becomes[rules.outcome]
    )
    results = [outcomes.result((old, 0, new, 0)) for old, row in enumerate(becomes) for new in row]
    members = {"results": np.array(results, np.int32), "stirring": _out_of_2_63(stirring / rate)}
    members["thresholds"] = _out_of_2_63((stirring + rules.cumulative) / rate)
    usable = np.arange(len(around) + 1) if has_walls(run) else len(around)
    inert = [bool(np.all(bound[s + usable * rules.weight[s]] == IDLE)) for s in range(states)]
    steps = np.pad(
        np.vstack([around, np.eye(dimensions, dtype=int)]), ((0, 0), (3 - dimensions, 0))
    )
    constants = {"LOOKS": len(around), "CHOICES": plan.constants["CHOICES"], "STIR": stir > 0}
    reach = radius_of(run) + (stir > 0)
    return _Tables(rate, steps, reach, inert, members, constants, rules.weight)


def _cell_bits(shape: tuple[int, ...]) -> list[int]:
    """As near a cube as the lattice allows."""
    bits, most = [0, 0, 0], [0] * (3 - len(shape)) + [(side - 1).bit_length() for side in shape]
    for axis in [2, 1, 0] * 10:
        bits[axis] += bits[axis] < most[axis] and sum(bits) < _CELL_BITS[len(shape)]
    return bits


@lru_cache(maxsize=1)
def try_plan_for(run: Run) -> SplitPlan | None:
    """None if the rates vary in time or place, have no table, or could be at fault."""
    run = simplest(run)
    model, shape = run.model, run.space.shape
    read = (run.parameters[name] for rule in model.rules for name in parameters(rule.rate))
    if model.kind != "states" or model.live or any(isinstance(value, Map) for value in read):
        return None
    stir = 0.0 if model.stir is None else float(evaluate(model.stir, run.parameters))
    outcomes = _Outcomes(states := len(model.species))
    tables = _pairs(run, stir, outcomes) or _looks(run, stir, outcomes)
    if not tables or not _SLOWEST <= tables.rate <= _FASTEST or len(outcomes.nets) >= 2**14:
        return None
    farthest = np.abs(tables.steps).max(axis=0)[-len(shape) :]
    if (farthest >= shape).any() or farthest.max() > _FARTHEST[len(shape)]:
        return None  # a site could be its own partner
    bits, margin, reach = _cell_bits(shape), max(int(farthest.max()), 1), max(tables.reach, 1)
    fraction, power = math.frexp(tables.rate * 2 ** sum(bits) / 12)  # so 6 to 12 in a cell
    tries = blank(Tries)._replace(
        slab=2.0**-power,
        bits=np.array(bits),
        # Poisson's law, with no call that could differ between machines.
        counts=_guided(np.cumprod(np.append(1.0, 12 * fraction / np.arange(1, MOST_TRIES)))),
        steps=len(tables.steps),
        background=[*tables.inert[:states], True].index(True),
        reach=reach,
        **tables.members,
    )
    rules = make_rules(
        run,
        np.array([[0] * (states + 1), *outcomes.nets], np.int32)[:, :states],
        [],
        unusable=states,
        weight=tables.weight,
        spans=blank(Spans)._replace(steps=tables.steps.astype(np.int32)),
    )
    constants = {"DIM": len(shape), "MARGIN": margin, "RADIUS": 0, "DIAMOND": False}
    constants |= {"PARTICLES": False, "WALLS": False} | tables.constants
    # A small lattice pays more for its slabs, and looks its neighbours up across the edges.
    looks, sites = tables.constants["LOOKS"], run.space.sites
    cost = 6 + looks * (1.0 if sites < 2**19 else 0.4) + 20 * 2 ** sum(bits) / sites
    return SplitPlan(
        constants, "", rules, [], reach, margin, 0, cost, tries=tries, rate=tables.rate
    )
