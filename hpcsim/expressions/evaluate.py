"""The value of an expression, on numbers or arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcsim.expressions.operators import OPERATORS
from hpcsim.expressions.swept import as_floats
from hpcsim.expressions.tree import Expr, Number, Parameter, Reading


def _no_terms(term: Reading) -> ArrayLike:
    raise ValueError(f"no value was given for {term}")


def evaluate(
    expr: Expr,
    parameters: Mapping[str, Any],
    term: Callable[[Any], ArrayLike] = _no_terms,
) -> NDArray[np.float64]:
    """Evaluate `expr`, asking `term` for each reading. Faults come back as inf or NaN."""
    if isinstance(expr, Number):
        value: Any = expr.value
    elif isinstance(expr, Parameter):
        value = parameters[expr.name]
    elif isinstance(expr, Reading):
        value = term(expr)
    else:
        arguments = [evaluate(arg, parameters, term) for arg in expr.args]
        with np.errstate(all="ignore"):
            value = OPERATORS[expr.name].numpy(*arguments)
    return as_floats(value)
