"""The value of an expression, on numbers or arrays. This defines what each operator means."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcsim.expressions.tree import COMPARISONS, Expr, Number, Parameter, Term


def divide(top: ArrayLike, bottom: ArrayLike) -> NDArray[np.float64]:
    """Division in which 0/0 is 0."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(top, 0) & np.equal(bottom, 0), 0.0, np.divide(top, bottom))


_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": divide,
    "^": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    **dict(
        zip(
            COMPARISONS,
            (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
            strict=True,
        )
    ),
}


def _no_terms(term: Term) -> ArrayLike:
    raise ValueError(f"no value was given for {term}")


def evaluate(
    expr: Expr,
    parameters: Mapping[str, Any],
    term: Callable[[Term], ArrayLike] = _no_terms,
) -> NDArray[np.float64]:
    """Evaluate `expr`, asking `term` for each count. Faults come back as inf or NaN."""
    if isinstance(expr, Number):
        value: Any = expr.value
    elif isinstance(expr, Parameter):
        value = parameters[expr.name]
    elif isinstance(expr, Term):
        value = term(expr)
    else:
        with np.errstate(all="ignore"):
            value = _OPERATORS[expr.name](*(evaluate(arg, parameters, term) for arg in expr.args))
    return np.asarray(value, dtype=np.float64)
