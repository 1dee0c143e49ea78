"""The exact time of any try, for the price of one logarithm a batch.

Tries come at a constant rate between two changes to the list's slots or bound. So the waits add up,
and their sum is the logarithm of a product. Single waits are worked out only in a batch that holds
such a change, a loss or an output time.
"""

import numpy as np

from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import offset, scratch, select, view
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.layout import BATCH, Work
from hpcsim.random.philox import exponential, minus_log, uniform

_SIDE = 16  # BATCH is its square


@inline
def total_wait(work: Work) -> float:
    """In units of the mean wait. The product is about 1e-111, and far from underflow."""
    products = scratch(np.float64, _SIDE)
    for column in range(_SIDE):
        product = 1.0
        for row in range(_SIDE):
            product *= uniform(work.words[at.WAITS + row * _SIDE + column])
        products[column] = product
    product = 1.0
    for column in range(_SIDE):
        product *= products[column]
    return minus_log(product)


@outline
def sum_waits(work: Work) -> None:
    """Put in place of each word the sum of the waits before it."""
    waits, passed = view(offset(work.words, at.WAITS), np.float64), 0.0
    for position in range(BATCH):
        waits[position] = exponential(view(waits, np.int64)[position])
    for position in range(0, BATCH, 2):  # by twos, which halves the chain of sums
        first, second = waits[position], waits[position + 1]
        waits[position], waits[position + 1] = passed, passed + first
        passed += first + second
    work.progress[at.SUMMED] = 1


@inline
def _waited(work: Work, position: int) -> float:
    """The sum of the waits of the tries before `position`."""
    total = work.clock[at.TOTAL_WAIT]
    if position == 0 or position == BATCH:
        return total if position else 0.0
    if not work.progress[at.SUMMED]:
        sum_waits(work)
    waited = view(work.words, np.float64)[at.WAITS + position]
    return waited if waited < total else total


@inline
def _elapsed(work: Work, waited: float) -> float:
    clock = work.clock
    return clock[at.ELAPSED] + (waited - clock[at.WAITED]) * clock[at.MEAN_WAIT]


@inline
def catch_up(work: Work) -> None:
    """Move the clock to the latest try. Only the trajectory may say when, since this rounds."""
    waited = _waited(work, work.progress[at.POSITION])
    work.clock[at.ELAPSED], work.clock[at.WAITED] = _elapsed(work, waited), waited


@inline
def _is_by(work: Work, position: int, time: float) -> bool:
    return work.clock[at.ORIGIN] + _elapsed(work, _waited(work, position)) <= time


@inline
def tries_until(work: Work, time: float) -> int:
    """The position in the batch up to which tries come no later than `time`."""
    end = work.progress[at.POSITION]
    if not work.progress[at.SLOTS]:
        return end
    if _is_by(work, BATCH, time):
        return BATCH
    left = BATCH - 1 - end
    while left:
        half = left >> 1
        end += select(_is_by(work, end + half + 1, time), left - half, 0)
        left = half
    return end
