"""The tables for uniformisation of a state model: tries at one rate, whatever the sites hold."""

import math
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiler.layouts import blank
from hpcsim.engines.rates.layout import IDLE, Spans
from hpcsim.engines.rates.plan import make_rules
from hpcsim.engines.rates.state_plan import rate_table
from hpcsim.engines.split.layout import MOST_TRIES, Guided, Tries
from hpcsim.engines.split.plan import SplitPlan
from hpcsim.expressions.tree import is_live
from hpcsim.process.bounds import Bounds
from hpcsim.process.families import families_of
from hpcsim.process.neighbourhoods import Neighbourhoods
from hpcsim.process.pairs import pair_form, with_pairs_as_sums
from hpcsim.process.process import Misfit, Process
from hpcsim.spec.lowering import lower
from hpcsim.spec.run import Run
from hpcsim.types import Floats

_MOST_ENTRIES = 2**18
_MOST_NEIGHBOURS = 124
_CELL_BITS = {1: 8, 2: 8, 3: 9}
_FARTHEST = {1: 1000, 2: 127, 3: 19}  # with longer steps, a tile's sites would not fit `SITE_BITS`
_SLOWEST, _FASTEST = 2.0**-10, 2.0**20  # so that slabs fit an epoch, and can be numbered
_STRIDES = np.array([2**40, 2**20, 1])  # these pack a step's three axes into one number

#: The states of a site and of its partner, before and after.
Change = tuple[int, int, int, int]


class _Tables(NamedTuple):
    rate: float  # of tries, on each site
    steps: NDArray[np.int64]  # [step, axis], with missing axes first
    reach: int
    inert: list[bool]  # [state]: whether nothing happens where there are only it and holes
    members: dict[str, Any]  # the members of `Tries` that these tables set
    constants: dict[str, Any]
    weight: NDArray[np.int32] = np.zeros(1, np.int32)


class _Outcomes:
    """Numbers the distinct changes in the totals. Outcome 0 is no event, and 1 is a swap."""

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
    """Chances as integers out of 2^63. A chance of 1 becomes the largest int64."""
    scaled = (np.minimum(chances, 1.0) * 2.0**63).astype(np.uint64)
    return np.minimum(scaled, 2**63 - 1).astype(np.int64)


def _guided(weights: Floats) -> Guided:
    sums, bits = weights.cumsum(), min(max(len(weights).bit_length() + 4, 10), 18)
    at_most = _out_of_2_63(sums / sums[-1])
    guide = at_most.searchsorted(np.arange(2**bits) << 63 - bits)
    return Guided(at_most, guide.astype(np.uint16), 63 - bits)


def _bond_rates(process: Process) -> dict[int, dict[Change, float]]:
    """The rate of each change, by step. Opposite steps are one bond; step 0 is a site alone."""

    def offsets(steps: NDArray[np.int64]) -> NDArray[np.int64]:
        return steps[:, -3:] @ _STRIDES[-steps.shape[1] :]

    families = families_of(process, Bounds(process)) if process.spans else []
    parts, stir = pair_form(process, families, offsets), process.bond_stirring
    if sum(len(part.direction.offsets) for part in parts) > _MOST_ENTRIES:
        raise Misfit("its table of pairs would be empty, or too large")
    rates: dict[int, dict[Change, float]] = defaultdict(lambda: defaultdict(float))
    states = len(process.species)
    for part in parts:
        rate = float(part.value(process.values)) / part.scale
        if not 0 <= rate < math.inf:
            raise Misfit.of(part.channel, "has a term that is negative or not finite")
        if part.shared and process.space.has_walls:
            raise Misfit.of(part.channel, "reads frac, beside edges or holes")
        a, b, c, d = part.before[0], part.before[-1], part.after[0], part.after[-1]
        for step, weight in zip(*part.direction, strict=True):
            if step:
                rates[abs(step)][(a, b, c, d) if step > 0 else (b, a, d, c)] += rate * weight
            for other in range(states + 1) if a == b and not step else ():
                rates[0][a, other, c, other] += rate * weight
    for step in _STRIDES[-len(process.space.shape) :].tolist() if stir else ():
        for a, b in np.ndindex(states, states):
            rates[step][a, b, b, a] += stir * (a != b)
    return rates


def _most(changes: dict[Change, float]) -> float:
    totals: dict[tuple[int, ...], float] = defaultdict(float)
    for change, rate in changes.items():
        totals[change[:2]] += rate
    return max(totals.values(), default=0.0)


def _pairs(process: Process, outcomes: _Outcomes) -> _Tables:
    """Tables for tries on pairs. A proposal is a step and a band of levels that act alike."""
    bonds = _bond_rates(process)
    alone, side = bonds.pop(0, {}), len(process.species) + 1
    scales = {step: most for step, changes in bonds.items() if (most := _most(changes))} or {0: 1.0}
    shared = {change: rate / math.fsum(scales.values()) for change, rate in alone.items()}
    # Half a site's own rate at each end of a bond needs fewer tries. But edges lack some bonds.
    if process.space.boundary == "periodic" and 0 not in scales:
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
            kinds[kind], sums, bands, low = [], np.zeros((side, side)), [], 0.0
            for change, rate in kind:
                bands.append((sums[change[:2]], sums[change[:2]] + rate, change))
                sums[change[:2]] += rate
            for high in sorted({band[1] for band in bands}):
                if (len(blocks) + 1) * side**2 > _MOST_ENTRIES:
                    raise Misfit("its table of pairs would be empty, or too large")
                block = [a | b << 8 for a, b in np.ndindex(side, side)]
                for change in (change for start, stop, change in bands if start <= low < stop):
                    block[change[0] * side + change[1]] = outcomes.result(change)
                kinds[kind].append((high - low, len(blocks) * side**2))
                blocks, low = [*blocks, block], high
        proposals += [(scale * width, step, row) for width, row in kinds[kind]]
    if not 0 < len(proposals) <= 2**16:
        raise Misfit("its table of pairs would be empty, or too large")
    rates, numbers, rows = map(np.array, zip(*proposals, strict=True))
    steps = (numbers[:, None] + _STRIDES.sum() * 2**19) // _STRIDES % 2**20 - 2**19
    results = np.array(blocks, np.int32)
    acts = (results >> 16).any(axis=0).reshape(side, side)
    acts = np.diag(acts) | (acts[-1] | acts[:, -1]) & process.space.has_walls
    members = {"results": results, "proposals": _guided(rates), "rows": rows.astype(np.int32)}
    # An event changes its partner, whose state another reads a step further on.
    reach, constants = 2 * int(np.abs(steps).max()), {"NEIGHBOURS": 0, "CHOICES": 0, "STIR": False}
    return _Tables(math.fsum(rates), steps, reach, (~acts).tolist(), members, constants)


def _looks(process: Process, outcomes: _Outcomes) -> _Tables:
    """Tables for tries that look up the whole neighbourhood, which suit rates of any form."""
    around, stir = process.space.relations[None].steps, process.bond_stirring
    if not process.radius or len(around) > _MOST_NEIGHBOURS:
        raise Misfit(f"a site has no neighbours, or over {_MOST_NEIGHBOURS}")
    still, states, dimensions = (
        replace(process, stirring=None),
        len(process.species),
        around.shape[1],
    )
    table, form = rate_table(still, _MOST_ENTRIES), Neighbourhoods(still)
    stirring, bound, weight = dimensions * stir, table["bound"].ravel(), table["weight"]
    if not (rate := stirring + float(bound.max())) <= _FASTEST:
        raise Misfit("some neighbourhood would make a rate negative or very large")
    becomes = np.repeat(np.arange(states + 1)[:, None], form.choices + 1, axis=1)
    for row, channels in zip(becomes, form.leaving, strict=False):
        row[: len(channels)] = [one.leaves[0] for one in channels]
    results = [outcomes.result((old, 0, new, 0)) for old, row in enumerate(becomes) for new in row]
    members = {"results": np.array(results, np.int32), "stirring": _out_of_2_63(stirring / rate)}
    members["thresholds"] = _out_of_2_63((stirring + table["cumulative"]) / rate)
    usable = np.arange(len(around) + 1) if process.space.has_walls else len(around)
    inert = [bool(np.all(bound[s + usable * weight[s]] == IDLE)) for s in range(states)]
    steps = np.pad(
        np.vstack([around, np.eye(dimensions, dtype=int)]), ((0, 0), (3 - dimensions, 0))
    )
    constants = {"NEIGHBOURS": len(around), "CHOICES": form.choices, "STIR": stir > 0}
    reach = process.radius + (stir > 0)
    return _Tables(rate, steps, reach, inert, members, constants, weight)


def _cell_bits(shape: tuple[int, ...]) -> list[int]:
    """log2 of each side of a cell, which is as near a cube as the lattice allows."""
    bits, most = [0, 0, 0], [0] * (3 - len(shape)) + [(side - 1).bit_length() for side in shape]
    for axis in [2, 1, 0] * 10:
        bits[axis] += bits[axis] < most[axis] and sum(bits) < _CELL_BITS[len(shape)]
    return bits


@lru_cache(maxsize=1)
def try_plan_for(run: Run) -> SplitPlan:
    """Raises `Misfit` if rates vary in time or place, have no table, or could be invalid."""
    process, shape = with_pairs_as_sums(lower(run)), run.space.shape
    if process.holds_counts:
        raise Misfit("a site holds any number of particles")
    for one in [*process.channels, *filter(None, [process.stirring])]:
        if is_live(one.rate) or process.reads_map(one.rate):
            raise Misfit.of(one, "reads t, mean or a map")
    outcomes = _Outcomes(states := len(process.species))
    try:
        tables = _pairs(process, outcomes)
    except Misfit as misfit:
        try:
            tables = _looks(process, outcomes)
        except Misfit as other:
            raise misfit if process.spans else Misfit(f"{misfit}, and {other}") from None
    if not _SLOWEST <= tables.rate <= _FASTEST or len(outcomes.nets) >= 2**14:
        raise Misfit("its rates are very small, very large or very many")
    farthest = np.abs(tables.steps).max(axis=0)[-len(shape) :]
    if (farthest >= shape).any() or farthest.max() > _FARTHEST[len(shape)]:
        raise Misfit("a step is as long as a side, or longer than a tile allows")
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
        process,
        np.array([[0] * (states + 1), *outcomes.nets], np.int32)[:, :states],
        [],
        unusable=states,
        weight=tables.weight,
        spans=blank(Spans)._replace(steps=tables.steps.astype(np.int32)),
    )
    constants = {"DIM": len(shape), "MARGIN": margin, "RADIUS": 0, "DIAMOND": False}
    constants |= {"PARTICLES": False, "WALLS": False} | tables.constants
    # A small lattice pays more for its slabs, and looks its neighbours up across the edges.
    looks, sites = tables.constants["NEIGHBOURS"], run.space.sites
    cost = 6 + looks * (1.0 if sites < 2**19 else 0.4) + 20 * 2 ** sum(bits) / sites
    return SplitPlan(
        constants, "", rules, [], process, reach, margin, 0, cost, tries=tries, rate=tables.rate
    )
