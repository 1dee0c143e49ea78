"""Writes expression trees as kernel source. None of the user's text gets into it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.tree import COMPARISONS, Expr, Number, Op, Parameter, Term
from hpcsim.spec.run import Map

PRELUDE = """\
from hpcsim.compiler.arithmetic import divide, exp, log, maximum, minimum, sqrt
from hpcsim.compiler.intrinsics import select
from hpcsim.compiler.decorators import inline
"""

_FORMS = {
    "+": "{} + {}",
    "-": "{} - {}",
    "*": "{} * {}",
    "/": "divide({}, {})",
    "^": "{} ** {}",
    "neg": "-{}",
    "min": "minimum({}, {})",
    "max": "maximum({}, {})",
    **{name: f"{name}({{}})" for name in ("exp", "log", "sqrt", "abs")},
    **{name: f"select({{}} {name} {{}}, 1.0, 0.0)" for name in COMPARISONS},
}


def header(**constants: Any) -> str:
    """The start of a generated module: imports, and constants fixed at compile time."""
    return PRELUDE + "".join(f"{name} = {value!r}\n" for name, value in constants.items())


class Inputs:
    """What generated code reads at run time, so that one compile serves a whole sweep.

    A part of an expression that holds only numbers and plain parameters is worked out here, and
    read as `p[i]`. A parameter that is a map is read as `m[j]`, in the order of `maps`.
    """

    def __init__(self, parameters: Mapping[str, float | Map]) -> None:
        self._parameters = parameters
        self._slots: dict[Any, int] = {}
        self._values: list[float] = []
        self.maps: list[Map] = []

    def is_constant(self, expr: Expr) -> bool:
        if isinstance(expr, Op):
            return all(map(self.is_constant, expr.args))
        if isinstance(expr, Parameter):
            return not isinstance(self._parameters[expr.name], Map)
        return isinstance(expr, Number)

    def constant(self, expr: Expr) -> str:
        if expr not in self._slots:
            self._slots[expr] = len(self._values)
            self._values.append(float(evaluate(expr, self._parameters)))
        return f"p[{self._slots[expr]}]"

    def map(self, name: str) -> str:
        value = self._parameters[name]
        assert isinstance(value, Map)
        if value not in self.maps:
            self.maps.append(value)
        return f"m[{self.maps.index(value)}]"

    def values(self) -> NDArray[np.float64]:
        """The array `p`. Take it after all functions are written."""
        return np.array([*self._values, 0.0])


class Function:
    """One generated function. `term` gives the source, of type float, for a count."""

    def __init__(
        self,
        name: str,
        arguments: Sequence[str],
        inputs: Inputs,
        term: Callable[[Term], str],
    ) -> None:
        self._lines = [f"@inline\ndef {name}({', '.join(arguments)}):"]
        self._inputs = inputs
        self._term = term
        self._names: dict[str, str] = {}

    def line(self, text: str) -> None:
        self._lines.append(f"    {text}")

    def let(self, text: str) -> str:
        """A variable that holds `text`. Equal texts share one, so they must not go out of date."""
        if text not in self._names:
            self._names[text] = f"v{len(self._names)}"
            self.line(f"{self._names[text]} = {text}")
        return self._names[text]

    def value(self, expr: Expr) -> str:
        """A variable that holds the value of `expr`."""
        if isinstance(expr, Term):
            return self.let(self._term(expr))
        if self._inputs.is_constant(expr):
            return self.let(self._inputs.constant(expr))
        if isinstance(expr, Parameter):
            return self.let(self._inputs.map(expr.name))
        assert isinstance(expr, Op)
        power = expr.args[-1]
        if expr.name == "^" and isinstance(power, Number) and power.value in (1, 2, 3, 4):
            return self.let(" * ".join([self.value(expr.args[0])] * int(power.value)))
        return self.let(_FORMS[expr.name].format(*map(self.value, expr.args)))

    def source(self) -> str:
        return "\n".join(self._lines) + "\n"
