"""Expands a formula in counts into a sum of products, which can be averaged one by one.

sympy would cancel X/X to 1. In a model that ratio is 0 on an empty site, and the difference is
just what the Poisson average is after, so quotients are never simplified here.
"""

from hpcsim.expressions.algebra import ONE, call, multiply, product, total
from hpcsim.expressions.tree import Expr, Number, Op, Term, terms, walk

#: Each product of factors, in a fixed order, and its multiple. A factor is a variable, a formula
#: that reads no variable, or a formula that cannot be expanded.
Polynomial = dict[tuple[Expr, ...], float]

_MOST_TERMS = 200
_HIGHEST_POWER = 8


def _plus(a: Polynomial, b: Polynomial, sign: float = 1.0) -> Polynomial:
    result = dict(a)
    for factors, multiple in b.items():
        result[factors] = result.get(factors, 0.0) + sign * multiple
    return {factors: multiple for factors, multiple in result.items() if multiple}


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for left, x in a.items():
        for right, y in b.items():
            factors = tuple(sorted(left + right, key=repr))
            result[factors] = result.get(factors, 0.0) + x * y
    return {factors: multiple for factors, multiple in result.items() if multiple}


def _divides_termwise(top: Polynomial, bottom: Expr) -> bool:
    """Whether each term of `top` is 0 wherever the quotient is 0/0."""
    if any(terms(f) and not isinstance(f, Term) for factors in top for f in factors):
        return len(top) == 1
    if len(top) == 1:
        return True
    below = expand(bottom)
    hidden = (node for factors in below for factor in factors for node in walk(factor))
    signed = any(isinstance(node, Op) and node.name in ("-", "neg", "log") for node in hidden)
    return not signed and all(multiple > 0 for multiple in below.values())


def expand(expr: Expr) -> Polynomial:
    if isinstance(expr, Number):
        return {(): expr.value} if expr.value else {}
    whole: Polynomial = {(expr,): 1.0}
    match expr:
        case Op("neg", (a,)):
            return _plus({}, expand(a), -1.0)
        case Op("+" | "-" as sign, (a, b)):
            summed = _plus(expand(a), expand(b), 1.0 if sign == "+" else -1.0)
            return summed if len(summed) <= 1 or terms(expr) else whole
        case Op("*", (a, b)):
            left, right = expand(a), expand(b)
            return _times(left, right) if len(left) * len(right) <= _MOST_TERMS else whole
        case Op("/", (a, Number(value))) if value:
            return {factors: multiple / value for factors, multiple in expand(a).items()}
        case Op("/", (a, b)):
            top = expand(a)
            if not terms(b) or _divides_termwise(top, b):
                return _times(top, {(call("/", ONE, b),): 1.0})
        case Op("^", (a, Number(power))) if terms(a) and power in range(_HIGHEST_POWER + 1):
            base = expand(a)
            result: Polynomial = {(): 1.0}
            for _ in range(int(power)):
                if len(result) * len(base) > _MOST_TERMS:
                    return whole
                result = _times(result, base)
            return result
    return whole


def formula(polynomial: Polynomial) -> Expr:
    return total(multiply(Number(k), product(factors)) for factors, k in polynomial.items())


def linear(expr: Expr) -> tuple[Expr, dict[int, Expr]] | None:
    """The constant and each variable's coefficient, if `expr` is linear in its variables."""
    parts: dict[int, Polynomial] = {}
    for factors, multiple in sorted(expand(expr).items(), key=repr):
        match [factor for factor in factors if terms(factor)]:
            case []:
                index = -1
            case [Term(_, (index,))]:
                pass
            case _:
                return None
        parts.setdefault(index, {})[tuple(f for f in factors if not terms(f))] = multiple
    constant = formula(parts.pop(-1, {}))
    return constant, {index: formula(part) for index, part in parts.items()}
