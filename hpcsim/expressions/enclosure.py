"""Takes interval arithmetic through a whole expression, for bounds as numbers or as formulas."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcsim.expressions.algebra import ONE, ZERO, call
from hpcsim.expressions.in_time import tightened
from hpcsim.expressions.intervals import Ends, ends_of, ends_of_share, is_defined
from hpcsim.expressions.operators import COMPARISONS, OPERATORS
from hpcsim.expressions.shares import Share, as_shares
from hpcsim.expressions.swept import as_floats
from hpcsim.expressions.tree import (
    TIME,
    Elsewhere,
    Expr,
    Live,
    Number,
    Op,
    Parameter,
    is_live,
    is_there,
    parameters,
    readings,
    walk,
)

#: Where a part of a rate is worked out: 0 on the site that acts, 1 on its partner, and None on any
#: site of a sum. What a rule needs on its own sites is known only there.
Site = int | None


def site_within(node: Elsewhere) -> Site:
    return 1 if is_there(node) else None


class Range(NamedTuple):
    """Numbers, or arrays of them. The ends hold every value that is a number, and are never NaN."""

    low: Any
    high: Any
    defined: Any = True  # the value is surely not NaN

    @property
    def ends(self) -> Ends:
        return self.low, self.high

    @property
    def is_positive(self) -> bool:
        """Surely not negative."""
        return bool(np.all(self.low >= 0))


#: The range of an expression on a site.
Survey = Callable[[Expr, Site], Range]


def _tidied(name: str, ends: Ends, defined: Any) -> Range:
    least, most = OPERATORS[name].limits or (-np.inf, np.inf)
    return Range(np.fmax(ends[0], least), np.fmin(ends[1], most), defined)


def _through(name: str, left: Range, right: Range) -> Range:
    defined = left.defined & right.defined
    if left.low is left.high and right.low is right.high:
        value = OPERATORS[name].numpy(*(left.low, right.low)[: OPERATORS[name].arguments]) * 1.0
        if not np.isnan(value).any():
            return Range(value, value)
    low, high = ends_of(name, left.ends, right.ends, (False, False))
    if name in COMPARISONS:  # one with NaN in it may come out either way
        return Range(low * defined, np.maximum(high, 1.0 - defined))
    return _tidied(name, (low, high), defined & is_defined(name, left.ends, right.ends))


def share_in(expr: Expr, survey: Survey, site: Site) -> Share | None:
    """The expression as a multiple of a share, if it is one and the signs are right."""
    for share in as_shares(*expr.args) if isinstance(expr, Op) and expr.name == "/" else ():
        signed = not all(survey(one, site).is_positive for one in (share.part, share.rest))
        if not signed and np.all(survey(share.divisor, site).low > 0):
            return share
    return None


def survey_of(leaf: Callable[[Expr, Site], Range | None]) -> Survey:
    """`leaf` gives the range of each parameter and reading, and of any other part that it likes."""
    found: dict[tuple[int, Site], tuple[Expr, Range]] = {}  # it holds each node, so ids stay unique

    def survey(node: Expr, site: Site) -> Range:
        if (id(node), site) not in found:
            with np.errstate(all="ignore"):
                found[id(node), site] = node, work_out(node, site)
        return found[id(node), site][1]

    def work_out(node: Expr, site: Site) -> Range:
        if isinstance(node, Number):
            return Range(value := np.float64(node.value), value)
        if (given := leaf(node, site)) is not None:
            return given
        assert isinstance(node, Op)
        plain = _through(node.name, survey(node.args[0], site), survey(node.args[-1], site))
        if plain.low is plain.high or not (share := share_in(node, survey, site)):
            return plain
        ends = ends_of_share(survey(share.part, site).ends, survey(share.rest, site).ends)
        ratio = Range(np.fmax(ends[0], 0.0), np.fmin(ends[1], 1.0))
        low, high, _ = _through("*", survey(call("/", share.factor, share.divisor), site), ratio)
        return Range(np.maximum(plain.low, low), np.minimum(plain.high, high), plain.defined)

    return survey


def extremes(
    expr: Expr,
    values: Mapping[str, Any],
    ranges: Mapping[str, Ends],
    reading: Callable[[Any, Site], Any] = lambda *_: np.nan,
    search: bool = True,
) -> Range:
    """The range as the time and the means go through `ranges`, while all else has a given value.

    A sum over other sites is taken to be its argument times its `reading`, as if they were all
    alike. With `search`, a function of the time alone that has no plain bound is looked into.
    """

    def plain(node: Expr, site: Site) -> Range | None:
        if isinstance(node, Op):
            return None
        if isinstance(node, Elsewhere):
            weight = reading(node, site)
            return _through("*", survey(node.expr, site_within(node)), Range(weight, weight))
        if isinstance(node, Live) and node.name in ranges:
            return Range(*ranges[node.name])
        value = values[node.name] if isinstance(node, Parameter) else reading(node, site)
        return Range(value := as_floats(value)[()], value)

    def leaf(node: Expr, site: Site) -> Range | None:
        if not isinstance(node, Op) or sum(part == TIME for part in walk(node)) < 2:
            return plain(node, site)
        others: Any = [ranges.get(n, values.get(n)) for n in parameters(node) if n != TIME.name]
        if readings(node) or any(np.size(one) > 1 + isinstance(one, tuple) for one in others):
            return None

        def during(*times: Any) -> Range:
            return survey_of(lambda one, _: Range(*times) if one == TIME else plain(one, 0))(
                node, 0
            )

        rough = during(*ranges[TIME.name])
        return Range(*tightened(during, ranges[TIME.name], rough.ends), rough.defined)

    survey = survey_of(leaf if search else plain)
    return survey(expr, 0)


def formula_ends(
    expr: Expr,
    leaf: Callable[[Expr], Ends | None],
    keep: Callable[[Expr], Expr],
    survey: Survey,
    site: Site = 0,
) -> Ends:
    """Ends as the time and the means vary, which are formulas in all else that `expr` reads.

    `leaf` gives the ends of the time and each mean, and of any other live part that it likes.
    `keep` may put a name in place of each end, without which the formulas double at every level.
    """

    def inner(part: Expr, site: Site = site) -> Ends:
        return formula_ends(part, leaf, keep, survey, site)

    def through(name: str, *parts: Expr) -> Ends:
        known = [survey(part, site) for part in (parts[0], parts[-1])]
        if name in COMPARISONS and not all(np.all(one.defined) for one in known):
            return ZERO, ONE
        ends = list(map(inner, parts))
        return ends_of(name, ends[0], ends[-1], (known[0].is_positive, known[1].is_positive))

    if not is_live(expr):
        return expr, expr
    if (given := leaf(expr)) is not None:
        return given
    if isinstance(expr, Elsewhere):
        ends = inner(expr.expr, site_within(expr))
        low, high = (Elsewhere(expr.kind, end, expr.kernel) for end in ends)
        return keep(low), keep(high)
    assert isinstance(expr, Op)
    if not (share := share_in(expr, survey, site)):
        low, high = through(expr.name, *expr.args)
    elif share.factor == share.divisor == ONE:
        low, high = ends_of_share(inner(share.part), inner(share.rest))
    else:
        low, high = through("*", call("/", share.factor, share.divisor), share.ratio)
    return keep(low), keep(high)
