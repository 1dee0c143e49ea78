"""Thinning of a Poisson process: accepts an event with the chance rate / bound, its gate.

Start at `stands`. `process/thinning.py` derives the bounds and gates, and `plan` writes the gates'
source. See "A world that changes" in docs/method.md.
"""

import math
from typing import Any

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import offset, rarely, scratch
from hpcsim.engines.gates.layout import ABOVE_BOUND, TOLERANCE, Gates
from hpcsim.types import Floats

GATES = generated.GATES
TIME_ALONE = GATES and generated.TIME_ALONE
#: How many values are live in all, and how many of those are looked up in `Gates.forcing`.
LIVE, LOOKED_UP = generated.LIVE, generated.LOOKED_UP
ONE = 2**62  # in `Gates.limits`
_ROUNDING, _ENDS = 1e-9, 2 * GATES + 2


@outline
def look_up(rules: Any, time: float) -> None:
    """Take the forced values at this time, and note in `during` when they hold."""
    gates, low, high = rules.gates, 0, rules.gates.rows
    while high - low > 1:
        middle = (low + high) >> 1
        if gates.forcing[middle * (LOOKED_UP + 1)] <= time:
            low = middle
        else:
            high = middle
    row = offset(gates.forcing, low * (LOOKED_UP + 1))
    gates.during[0], gates.during[1] = row[0], row[LOOKED_UP + 1]
    for place in range(LOOKED_UP):
        rules.constants[LIVE - LOOKED_UP + place] = row[1 + place]


@inline
def set_time(rules: Any, time: float) -> None:
    rules.constants[0] = now = rules.gates.origin[0] + time
    if LOOKED_UP and rarely(not rules.gates.during[0] <= now < rules.gates.during[1]):
        look_up(rules, now)


@inline
def set_limits(rules: Any, low: Floats, high: Floats) -> None:
    """Bound each gate from below and above, while the live values lie between these."""
    limits, found = rules.gates.limits, scratch(np.float64, _ENDS)
    generated.gate_ranges(low, high, rules.constants, found)
    limits[0] = limits[1] = ONE
    for gate in range(1, GATES + 1):
        least, most = found[2 * gate] - _ROUNDING, found[2 * gate + 1] + _ROUNDING
        known = 0.0 <= found[2 * gate] <= TOLERANCE and most < math.inf  # else no try is settled
        limits[2 * gate] = int(min(least, 1.0) * ONE) if known else 0
        limits[2 * gate + 1] = int(min(most, 1.0) * ONE) if known else ONE


@inline
def is_chance(gates: Gates, number: int, chance: float) -> bool:
    valid = (chance >= 0.0) & (chance <= TOLERANCE)
    if rarely(not valid):
        gates.blamed[0] = ABOVE_BOUND if chance > 0.0 else number
    return valid


@inline
def is_within(gates: Gates, rate: float, bound: float) -> bool:
    """Whether a rate is within its bound. All thinning asks, so a wrong bound stops the run."""
    within = rate <= bound * TOLERANCE
    if rarely(not within):
        gates.blamed[0] = ABOVE_BOUND
    return within


@outline
def _bracket(rules: Any) -> None:
    """Bound each gate over an interval from now, whose length adapts to keep the bounds close."""
    during, brackets, widest = rules.gates.during, rules.gates.brackets, 0.0
    during[0], during[1] = rules.constants[0], rules.constants[0] + during[2]
    generated.gate_ranges(during, offset(during, 1), rules.constants, brackets)
    for gate in range(1, GATES + 1):
        least, most = brackets[2 * gate], brackets[2 * gate + 1]
        known = 0.0 <= least <= TOLERANCE and most < math.inf  # else no event is settled
        brackets[2 * gate] = min(least, 1.0) - _ROUNDING if known else 0.0
        brackets[2 * gate + 1] = most + _ROUNDING if known else 1.0
        widest = max(widest, most - least) if known else widest
    during[2] = min(max(during[2] * (0.5 if widest > 0.02 else 1.5), 1e-6), 1e6)


@inline
def stands(rules: Any, number: int, counts: Any, maps: Floats, level: float) -> bool:
    """Whether the uniform `level` passes gate `number`. The caller must then check `blamed`."""
    if TIME_ALONE:  # the gate's bounds settle most events, just as its value would
        during, bracket = rules.gates.during, offset(rules.gates.brackets, 2 * number)
        if rarely(not during[0] <= rules.constants[0] <= during[1]):
            _bracket(rules)
        if not rarely((level - bracket[0]) * (bracket[1] - level) >= 0.0):
            return level < bracket[0]
    elif not number:
        return True
    chance = generated.gate(number, counts, rules.constants, maps)
    return is_chance(rules.gates, number, chance) & (level < chance)
