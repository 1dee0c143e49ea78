"""Thinning of live rates, which read the time or a mean and so change between events.

Each is written as a sum of products, of a steady part and a live one. A bound over given ranges
takes the live part's place, and a gate lets each event through with the chance value / bound. The
less of the lattice the live part reads, the quicker its gate is.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcsim import limits
from hpcsim.errors import InputError
from hpcsim.expressions.algebra import ONE, call, multiply
from hpcsim.expressions.enclosure import Survey, extremes, formula_ends, share_in
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.intervals import Ends, size_of
from hpcsim.expressions.tree import (
    Carried,
    Expr,
    Number,
    Op,
    is_larger,
    is_live,
    readings,
    reads_traits,
    rewrite,
)
from hpcsim.process.bounds import Bounds, live_ranges
from hpcsim.process.process import Channel, Process

_MOST_TERMS = 16  # of one rate
_FAR_TRAIT = 1e12  # beyond any value that a model means a trait to have


class Piece(NamedTuple):
    channel: Channel  # with the steady part as its rate
    live: Expr


def _apart(survey: Survey, expr: Expr) -> tuple[Expr, Expr]:
    """Its steady factor and its live one. A quotient stays one, since 0/0 is 0."""
    if not is_live(expr):
        return expr, ONE
    if share := share_in(expr, survey, 0):  # it has a bound only as a whole
        factor = share.factor if share.divisor == ONE else call("/", share.factor, share.divisor)
        steady, live = _apart(survey, factor)
        if is_live(share.ratio):
            return steady, multiply(live, share.ratio)
        return multiply(steady, share.ratio), live
    if not (isinstance(expr, Op) and expr.name in ("*", "flux", "/")):
        return ONE, expr
    steady, live = (
        multiply(a, b) if expr.name == "*" or b == ONE else call(expr.name, a, b)
        for a, b in zip(*(_apart(survey, arg) for arg in expr.args), strict=True)
    )
    return steady, live


def _terms(survey: Survey, expr: Expr) -> list[Expr]:
    """Sums of rates are multiplied out, where they hold both live parts and readings."""
    if not (isinstance(expr, Op) and is_live(expr) and readings(expr)):
        return [expr]
    terms, found = partial(_terms, survey), list[Expr]([expr])
    if expr.name == "+" and all(survey(arg, 0).is_positive for arg in expr.args):
        found = terms(expr.args[0]) + terms(expr.args[1])
    elif expr.name == "*":
        found = [multiply(a, b) for a in terms(expr.args[0]) for b in terms(expr.args[1])]
    elif expr.name == "/" and not share_in(expr, survey, 0):
        found = [call("/", a, expr.args[1]) for a in terms(expr.args[0])]
    return found if len(found) <= _MOST_TERMS else [expr]


def _stirs_live(process: Process) -> bool:
    return process.stirring is not None and is_live(process.stirring.rate)


def pieces_of(process: Process, bounds: Bounds) -> Iterator[Piece]:
    for channel in [*process.channels, *(process.swaps() if _stirs_live(process) else ())]:
        survey = bounds.survey(channel)
        for term in _terms(survey, channel.rate):
            steady, live = _apart(survey, term)
            if live == ONE or bounds.is_positive(channel, live):
                yield Piece(replace(channel, rate=steady), live)
                continue
            if not bounds.is_positive(channel, steady):  # the two might be negative together
                steady, live = ONE, term
            for one in replace(channel, rate=live).one_way():
                yield Piece(replace(one, rate=steady), one.rate)


def _without_overflow(node: Expr) -> Expr:
    """A trait that mutates has no bound. That alone must not make a rate of it seem infinite."""
    if isinstance(node, Carried):
        return call("max", Number(-_FAR_TRAIT), call("min", node, Number(_FAR_TRAIT)))
    if isinstance(node, Op) and node.name == "exp" and reads_traits(node):
        return call("exp", call("min", node.args[0], Number(math.log(_FAR_TRAIT))))
    return node


def misses_no_fault(process: Process, bounds: Bounds, channel: Channel) -> bool:
    """Whether its rate can never turn invalid between events, which thinning might overlook.

    The engine itself watches a steady part that reads traits, since only events change it.
    """
    if bounds.is_sound(channel, channel.rate):
        return True
    pieces = pieces_of(process.with_channels([channel], stirring=None), bounds)
    return reads_traits(channel.rate) and all(
        bounds.is_positive(one, live)
        and bounds.is_sound(one, rewrite(live, _without_overflow))
        and (bounds.is_positive(one, one.rate) or np.all(bounds.ends(one, live)[0] > 0))
        for one, live in pieces
    )


def _bound(process: Process, bounds: Bounds, piece: Piece, ranges: Mapping[str, Ends]) -> Expr:
    """On the live part's size, so that candidates come where it is negative too, and find that."""

    def is_number(expr: Expr) -> bool:
        return not (readings(expr) or process.reads_map(expr))

    def number_ends(expr: Expr) -> Ends | None:
        if not is_number(expr):
            return None
        low, high, _ = extremes(expr, bounds.values, ranges)
        return bounds.named(low), bounds.named(high)

    def keep(end: Expr) -> Expr:
        if is_larger(end, limits.EXPRESSION_NODES):
            raise InputError(
                f"{piece.channel.key}: it mixes the time or a mean with counts or maps too deeply "
                "for a bound to be found. Write it as a sum of products that keep the two apart."
            )
        return bounds.named(evaluate(end, bounds.values)) if is_number(end) else end

    ends = formula_ends(piece.live, number_ends, keep, bounds.survey(piece.channel))
    return keep(ends[1] if bounds.is_positive(*piece) else size_of(ends))


def thinned(process: Process, ranges: Mapping[str, Ends]) -> Process:
    """The same process with steady rates and gates, for as long as these ranges hold."""
    if not process.live:
        return process
    bounds, ranges = Bounds(process), live_ranges(process) | dict(ranges)
    channels, gates, shared = [], list[Expr](), dict[Expr, tuple[Expr, int]]()
    for piece in pieces_of(process, bounds):
        channel, live = piece
        if live != ONE:
            if readings(live) or live not in shared:  # what a count means depends on the channel
                shared[live] = _bound(process, bounds, piece, ranges), len(gates) + 1
                gates.append(call("/", live, shared[live][0]))
            bound, gate = shared[live]
            # Where the steady part is 0, the live one may have no bound.
            finite = bounds.survey(channel)(bound, 0).high < math.inf
            rate = multiply(bound, channel.rate) if finite else call("flux", channel.rate, bound)
            channel = replace(channel, rate=rate, gate=gate)
        channels.append(channel)
    stirring = None if _stirs_live(process) else process.stirring
    return process.with_channels(
        channels, stirring=stirring, gates=tuple(gates), values=bounds.values
    )
