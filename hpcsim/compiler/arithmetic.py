"""The operators of the expression language that Python spells otherwise, for generated source."""

import math

from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import select

exp, log, sqrt = math.exp, math.log, math.sqrt


@inline
def divide(top: float, bottom: float) -> float:
    return select((top == 0.0) & (bottom == 0.0), 0.0, top / bottom)


@inline
def minimum(a: float, b: float) -> float:
    """NaN if either is, so that a fault is not hidden."""
    return select((a < b) | (a != a), a, b)


@inline
def maximum(a: float, b: float) -> float:
    return select((a > b) | (a != a), a, b)
