"""The Durrett-Levin transform: the mean of a formula over independent Poisson counts.

Lemma numbers are those of Cantrell and Cosner (2003). Polynomials, exponentials and shares come
out in closed form. What is left becomes a sum over as few counts as possible.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from hpcsim.errors import InputError
from hpcsim.expressions.algebra import (
    ONE,
    ZERO,
    add,
    call,
    multiply,
    product,
    subtract,
    total,
    variable,
    variables,
)
from hpcsim.expressions.polynomial import expand, formula, linear
from hpcsim.expressions.tree import Expr, Number, Op, Term, substitute, terms

Factors = tuple[Expr, ...]
Falling = tuple[tuple[int, int], ...]  # a count X and an order k for each X (X - 1) ... (X - k + 1)

MOST_COUNTS = 4  # in one sum; each multiplies the work by 20 or more


def average(expr: Expr, means: Sequence[Expr]) -> Expr:
    """The mean of `expr`, where `variable(i)` is Poisson with mean `means[i]`."""
    expr, lumped = _lump(expr, dict(enumerate(means)))
    like_terms: dict[tuple[Falling, Factors], dict[Factors, float]] = {}
    for factors, multiple in expand(expr).items():
        exponentials = tuple(factor for factor in factors if _exponential(factor))
        others = tuple(f for f in factors if f not in exponentials and not isinstance(f, Term))
        for falling, ways in _falling_factorials(factors):
            kinds = like_terms.setdefault((falling, others), {})
            kinds[exponentials] = kinds.get(exponentials, 0.0) + ways * multiple
    return total(_average_like(*like, kinds, lumped) for like, kinds in like_terms.items())


@cache
def _stirling(n: int, k: int) -> int:
    """X^n is the sum over k of this times X (X - 1) ... (X - k + 1)."""
    if n == 0 or k == 0:
        return int(n == k)
    return k * _stirling(n - 1, k) + _stirling(n - 1, k - 1)


def _falling_factorials(factors: Factors) -> Iterator[tuple[Falling, int]]:
    """The product of the bare counts among `factors`, as multiples of falling factorials."""
    powers = Counter(factor.species[0] for factor in factors if isinstance(factor, Term))
    for orders in itertools.product(*(range(1, power + 1) for power in powers.values())):
        falling = tuple(zip(powers, orders, strict=True))
        yield falling, math.prod(_stirling(powers[index], order) for index, order in falling)


def _linear_parts(expr: Expr) -> Iterator[dict[int, Expr]]:
    if form := linear(expr):
        yield form[1]
    elif isinstance(expr, Op):
        for arg in expr.args:
            yield from _linear_parts(arg)


def _tidy(expr: Expr) -> Expr:
    """Collect like terms in each linear part."""
    if not terms(expr):
        return expr
    if linear(expr):
        return formula(dict(sorted(expand(expr).items(), key=repr)))
    assert isinstance(expr, Op)
    return Op(expr.name, tuple(map(_tidy, expr.args)))


def _lump(expr: Expr, means: Mapping[int, Expr]) -> tuple[Expr, dict[int, Expr]]:
    """Make one count of those that appear only as their sum (Lemma 3.10), and number them anew."""
    expr = _tidy(expr)
    parts = list(_linear_parts(expr))
    lumps: dict[tuple[Expr | None, ...], list[int]] = {}
    for index in variables(expr):
        lumps.setdefault(tuple(part.get(index) for part in parts), []).append(index)
    first = {members[0]: variable(place) for place, members in enumerate(lumps.values())}
    renamed = substitute(expr, lambda term: first.get(term.species[0], ZERO))
    sums = (total(means[index] for index in members) for members in lumps.values())
    return _tidy(renamed), dict(enumerate(sums))


def _exponential(factor: Expr) -> tuple[Expr, dict[int, tuple[Expr, Expr]]] | None:
    """For a factor c r^X s^Y...: c, and for each count its r and an accurate r - 1."""
    match factor:
        case Op("exp", (power,)) if terms(power) and (form := linear(power)):
            start = ONE if form[0] == ZERO else call("exp", form[0])
            return start, {i: (call("exp", a), call("expm1", a)) for i, a in form[1].items()}
        case Op("^", (base, power)) if terms(power) and not terms(base) and (form := linear(power)):
            ratios = {i: base if a == ONE else call("^", base, a) for i, a in form[1].items()}
            start = ONE if form[0] == ZERO else call("^", base, form[0])
            return start, {i: (r, subtract(r, ONE)) for i, r in ratios.items()}
    return None


def _tilt(factors: Sequence[Expr], means: Mapping[int, Expr]) -> tuple[Expr, Expr, dict[int, Expr]]:
    """E[r^X f(X)] is exp(m (r - 1)) times the mean of f at m r.

    Returns the constant factor, the exponent and the new means.
    """
    constant: Expr = ONE
    exponent: Expr = ZERO
    tilted = dict(means)
    for start, ratios in filter(None, map(_exponential, factors)):
        constant = multiply(constant, start)
        for index, (ratio, less_one) in ratios.items():
            exponent = add(exponent, multiply(tilted[index], less_one))
            tilted[index] = multiply(tilted[index], ratio)
    return constant, exponent, tilted


def _average_like(
    falling: Falling, others: Factors, kinds: Mapping[Factors, float], means: Mapping[int, Expr]
) -> Expr:
    """The mean of falling factorials, times `others`, times a sum of multiples of exponentials."""
    tilts = [(Number(k), *_tilt(factors, means)) for factors, k in kinds.items() if k]
    moments = [_moment(falling, others, tilted) for *_, tilted in tilts]
    cancels = sum(kinds.values()) == 0 and all(constant == ONE for _, constant, _, _ in tilts)
    if cancels and len(set(moments)) == 1:
        # As in 1 - exp(-X): subtracting the means would leave nothing at low densities.
        parts = (multiply(k, call("expm1", power)) for k, _, power, _ in tilts if power != ZERO)
        return multiply(moments[0], total(parts))
    return total(
        product((k, constant, ONE if power == ZERO else call("exp", power), moment))
        for (k, constant, power, _), moment in zip(tilts, moments, strict=True)
    )


def _moment(falling: Falling, factors: Factors, means: Mapping[int, Expr]) -> Expr:
    """A falling factorial comes out as a power of its mean, and shifts the rest (Lemma 3.9).

    Of the rest, factors that share no count are independent (Lemma 3.3).
    """
    sets: list[tuple[set[int], list[Expr]]] = []
    for factor in filter(terms, factors):
        reads, members = set(variables(factor)), [factor]
        for other in [other for other in sets if other[0] & reads]:
            sets.remove(other)
            reads, members = reads | other[0], other[1] + members
        sets.append((reads, members))
    constants = (factor for factor in factors if not terms(factor))
    powers = (means[index] for index, order in falling for _ in range(order))
    rest = (_remainder(_shifted(product(members), dict(falling)), means) for _, members in sets)
    return product((*constants, *powers, *rest))


def _shifted(expr: Expr, shift: Mapping[int, int]) -> Expr:
    return substitute(expr, lambda term: add(term, Number(shift.get(term.species[0], 0))))


def _remainder(expr: Expr, means: Mapping[int, Expr]) -> Expr:
    expr, lumped = _lump(expr, means)
    if not lumped:
        return expr
    if isinstance(expr, Op) and expr.name == "/" and expr.args[0] == ONE and len(lumped) == 1:
        match linear(expr.args[1]):
            case (Number(k), {0: Number(c)}) if k / c in range(1, 33):
                return multiply(Number(1 / c), call("reciprocal", Number(k / c), lumped[0]))
    if len(lumped) > MOST_COUNTS:
        raise InputError(
            f"its Poisson average needs a sum over {len(lumped)} separate counts, and the limit "
            f"is {MOST_COUNTS}. Write it as a sum or product of parts that each read fewer"
        )
    return call("average", expr, *lumped.values())
