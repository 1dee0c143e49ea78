"""Writes trees as Python statements, for numpy or for a kernel.

Only operators, numbers and what the caller names reach the source: none of the user's text does.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hpcsim.expressions.operators import OPERATORS
from hpcsim.expressions.tree import Expr, Number, Op, Parameter, Term

#: What the source needs in order to run on numpy's arrays.
NUMPY_SCOPE: dict[str, Any] = {"inf": math.inf, "nan": math.nan} | {
    name: operator.numpy
    for operator in OPERATORS.values()
    if (name := operator.source.partition("(")[0]).isidentifier()
}


class Statements:
    """Collects assignments that compute expressions, each shared part once.

    `read(node)` gives the source of each term and parameter, and of any other node that is not to
    be written out. For the rest it gives None.
    """

    def __init__(self, read: Callable[[Expr], str | None]) -> None:
        self.lines: list[str] = []
        self._read = read
        self._names: dict[str, str] = {}

    def let(self, text: str) -> str:
        """A variable that holds `text`. Equal texts share one, so they must not go out of date."""
        if text.isidentifier():
            return text
        if text not in self._names:
            self._names[text] = f"v{len(self._names)}"
            self.lines.append(f"{self._names[text]} = {text}")
        return self._names[text]

    def value(self, expr: Expr) -> str:
        """The name or literal that holds `expr` once `lines` have run."""
        if (text := self._read(expr)) is not None:
            return self.let(text)
        if isinstance(expr, Number):
            return f"({float(expr.value)!r})"
        assert isinstance(expr, Op)
        power = expr.args[-1]
        if expr.name == "^" and isinstance(power, Number) and power.value in (1, 2, 3, 4):
            return self.let(" * ".join([self.value(expr.args[0])] * int(power.value)))
        return self.let(OPERATORS[expr.name].source.format(*map(self.value, expr.args)))


def formula_statements(
    names: Sequence[str], write_average: Callable[[Expr, list[str]], str]
) -> Statements:
    """For a limit's formulas. Variable i is `u{i}`, and a parameter is `p{its place in names}`.

    `write_average(g, means)` gives the call that averages g, given the names of the means.
    """

    def read(node: Expr) -> str | None:
        match node:
            case Parameter(name):
                return f"p{names.index(name)}"
            case Term(_, species):
                return f"u{species[0]}"
            case Op("average", (g, *means)):
                return write_average(g, [body.value(mean) for mean in means])
        return None

    body = Statements(read)
    return body


def indented(lines: Iterable[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line for line in lines]


def listed(prefix: str, count: int) -> str:
    """`u0, u1, `: arguments, or with brackets a tuple of any length."""
    return "".join(f"{prefix}{index}, " for index in range(count))
