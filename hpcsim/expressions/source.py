"""Writes formulas as Python statements, for numpy or for a compiled stencil.

Only operators and numbers reach the source: variable i is `u{i}` and a parameter is `p{place}`.
Whoever runs it supplies the functions that it calls, and `inf` and `nan`.
"""

from collections.abc import Callable, Iterable, Sequence

from hpcsim.expressions.tree import COMPARISONS, Expr, Number, Op, Parameter, Term, parameters, walk

_PATTERNS = {
    **{name: f"{{}} {name} {{}}" for name in "+-*"},
    **{name: f"1.0 * ({{}} {name} {{}})" for name in COMPARISONS},
    **{name: f"{name}({{}})" for name in ("exp", "log", "sqrt", "abs", "expm1", "log1p")},
    "neg": "-{}",
    "/": "divide({}, {})",
    "^": "power({}, {})",
    "min": "minimum({}, {})",
    "max": "maximum({}, {})",
    "flux": "flux({}, {})",
    "reciprocal": "reciprocal({}, {})",
}


def parameters_of(formulas: Iterable[Expr]) -> list[str]:
    return list(dict.fromkeys(name for expr in formulas for name in parameters(expr)))


def is_smooth(expr: Expr) -> bool:
    kinks = (*COMPARISONS, "abs", "min", "max")
    return not any(isinstance(node, Op) and node.name in kinks for node in walk(expr))


class Statements:
    """Collects assignments that compute formulas, each shared part once.

    `write_average(g, means)` gives the call that averages g, given the names of the means.
    """

    def __init__(
        self, names: Sequence[str], write_average: Callable[[Expr, list[str]], str]
    ) -> None:
        self.lines: list[str] = []
        self._names = list(names)
        self._write_average = write_average
        self._known: dict[str, str] = {}

    def value(self, expr: Expr) -> str:
        """The name or literal that holds `expr` once `lines` have run."""
        if isinstance(expr, Number):
            return f"({float(expr.value)!r})"
        if isinstance(expr, Parameter):
            return f"p{self._names.index(expr.name)}"
        if isinstance(expr, Term):
            return f"u{expr.species[0]}"
        if expr.name == "average":
            code = self._write_average(expr.args[0], [self.value(arg) for arg in expr.args[1:]])
        elif expr.name == "^" and expr.args[1] in (Number(2), Number(3), Number(4)):
            assert isinstance(expr.args[1], Number)
            code = " * ".join([self.value(expr.args[0])] * int(expr.args[1].value))
        else:
            code = _PATTERNS[expr.name].format(*map(self.value, expr.args))
        if code not in self._known:
            self._known[code] = f"t{len(self._known)}"
            self.lines.append(f"{self._known[code]} = {code}")
        return self._known[code]


def indented(lines: Iterable[str], depth: int = 1) -> list[str]:
    return ["    " * depth + line for line in lines]


def listed(prefix: str, count: int) -> str:
    """`u0, u1, `: arguments, or with brackets a tuple of any length."""
    return "".join(f"{prefix}{index}, " for index in range(count))
