"""Formulas as sympy expressions, built from the tree, so any name is a plain symbol."""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from hpcsim.errors import InputError
from hpcsim.expressions.algebra import SIZE
from hpcsim.expressions.operators import COMPARISONS, OPERATORS
from hpcsim.expressions.tree import Expr, Number, Op, Parameter, Term


class Average(sympy.Function):
    """`Average(g, X, m, Y, n, ...)`: the mean of g, with X Poisson of mean m, and so on."""


class Indicator(sympy.Function):
    """1 if its condition holds, else 0."""


class MeanReciprocal(sympy.Function):
    """E[1/(1 + X)] for X Poisson of the given mean: Durrett and Levin's h."""

    def written_out(self) -> Any:
        return (1 - sympy.exp(-self.args[0])) / self.args[0]


def _reciprocal(k: Any, mean: Any) -> Any:
    """E[1/(k + X)], by m E[1/(k + 1 + X)] = 1 - k E[1/(k + X)]."""
    mean = sympy.factor(mean)
    value = MeanReciprocal(mean)
    for step in range(1, int(k)):
        value = (1 - step * value) / mean
    return value


_BESIDE_SYMPY: dict[str, Callable[..., Any]] = {
    "subtract": operator.sub,
    "negate": operator.neg,
    "divide": lambda top, bottom: top if top == 0 else top / bottom,
    # Exact arithmetic on 9^9^9 would never end.
    "power": lambda a, b: (
        a ** (sympy.Float(b) if a.is_number and b.is_number and abs(b) > 64 else b)
    ),
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "reciprocal": _reciprocal,
}


def _apply(name: str, args: Sequence[Any]) -> Any:
    function = OPERATORS[name].sympy
    result = (_BESIDE_SYMPY.get(function) or getattr(sympy, function))(*args)
    if name not in COMPARISONS:
        return result
    return sympy.Integer(bool(result)) if all(a.is_number for a in args) else Indicator(result)


def to_sympy(expr: Expr, variables: Sequence[Any], taken: frozenset[str] = frozenset()) -> Any:
    """`variables` are the symbols of the densities. Counts in averages avoid `taken` names."""
    if isinstance(expr, Number):
        turns = Fraction(expr.value / math.pi if abs(expr.value) < 1e3 else 0).limit_denominator(
            999
        )
        if turns and math.isclose(turns * math.pi, expr.value, rel_tol=1e-15):
            return sympy.Rational(turns) * sympy.pi
        exact = 1e-6 < abs(expr.value) < 1e15 or expr.value == 0
        return sympy.Rational(*_fraction(expr.value)) if exact else sympy.Float(expr.value)
    if isinstance(expr, Parameter):
        return sympy.Symbol(expr.name)
    if isinstance(expr, Term):
        return variables[expr.species[0]]
    assert isinstance(expr, Op)
    if expr.name != "average":
        return _apply(expr.name, [to_sympy(arg, variables, taken) for arg in expr.args])
    g, *means = expr.args
    counts = [sympy.Symbol(name + "'" * (name in taken)) for name in "XYZW"[: len(means)]]
    laws = (
        part
        for count, mean in zip(counts, means, strict=True)
        for part in (count, sympy.factor(to_sympy(mean, variables, taken)))
    )
    return Average(to_sympy(g, counts), *laws)


def _fraction(value: float) -> tuple[int, int]:
    """The simple fraction that was meant, such as 1/10 for 0.1."""
    simple = Fraction(value).limit_denominator(10**6)
    meant = simple if float(simple) == value else Fraction(repr(float(value)))
    return meant.numerator, meant.denominator


def _laws(average: Any) -> list[tuple[Any, Any]]:
    return list(zip(average.args[1::2], average.args[2::2], strict=True))


class _Text(StrPrinter):
    def _print_Average(self, node: Any) -> str:
        laws = ", ".join(f"{count} ~ Poisson({self._print(mean)})" for count, mean in _laws(node))
        return f"E[{self._print(node.args[0])}; {laws}]"

    def _print_Indicator(self, node: Any) -> str:
        return f"({self._print(node.args[0])})"

    def _print_Relational(self, node: Any) -> str:
        return f"{self._print(node.lhs)} {node.rel_op} {self._print(node.rhs)}"

    def _print_Exp1(self, node: Any) -> str:
        return "exp(1)"  # E may be a species


class _Latex(LatexPrinter):
    def _print_Symbol(self, node: Any, style: str = "plain") -> str:
        # sympy would read accents and subscripts into names such as "wombat" or "a_b".
        name = node.name
        stem = name.rstrip("0123456789") or name
        digits = f"_{{{name[len(stem) :]}}}" if stem != name else ""
        if stem in greek_letters_set and stem != "omicron":
            return f"\\{stem}{digits}"
        if len(stem.strip("|'")) == 1:
            return stem + digits
        return r"\mathrm{" + stem.replace("_", r"\_") + "}" + digits

    def _print_Average(self, node: Any, exp: str | None = None) -> str:
        laws = r",\, ".join(
            rf"{count} \sim \mathrm{{Po}}({self._print(mean)})" for count, mean in _laws(node)
        )
        power = f"^{{{exp}}}" if exp else ""
        return rf"\mathbb{{E}}_{{{laws}}}\left[{self._print(node.args[0])}\right]{power}"

    def _print_Indicator(self, node: Any, exp: str | None = None) -> str:
        return rf"\mathbf{{1}}_{{{self._print(node.args[0])}}}"


def as_text(expr: Any) -> str:
    return str(_Text().doprint(expr)).replace("**", "^")


def as_latex(expr: Any) -> str:
    return str(_Latex({"mul_symbol": r" \, "}).doprint(expr))


class Writer:
    """Writes formulas in the densities of `species`. It can name the parts that recur h, h2..."""

    def __init__(self, species: Sequence[str], others: Sequence[str], abbreviate: bool) -> None:
        self._variables = [sympy.Symbol(name) for name in species]
        self._taken = frozenset((*species, *others))
        self._abbreviate = abbreviate
        self._short: dict[Any, Any] = {}

    def _short_name(self, part: Any) -> Any:
        if part not in self._short:
            name = f"h{len(self._short) + 1}" if self._short else "h"
            self._short[part] = sympy.Symbol(name + "'" * (name in self._taken))
        return self._short[part]

    def forms(self, formula: Expr) -> dict[str, Any]:
        size = sympy.Symbol(SIZE.name)
        try:
            expr = to_sympy(formula, self._variables, self._taken)
        except (TypeError, ValueError):  # sympy will not order numbers that are not real
            raise InputError(
                "the formula compares a number that is not real, such as sqrt(-1)."
            ) from None
        expr = expr.replace(
            # The site and the rest of its neighbourhood: u + (|N| - 1) u.
            lambda node: node.is_Add and node.has(size) and node.is_polynomial() is True,
            lambda node: min(node, sympy.factor(node), key=sympy.count_ops),
        )
        parts = sorted(expr.atoms(MeanReciprocal), key=str)
        full = shown = expr.xreplace({part: part.written_out() for part in parts})
        if self._abbreviate:
            shown = expr.xreplace({part: self._short_name(part) for part in parts})
        return {"text": as_text(shown), "latex": as_latex(shown), "sympy": full}

    def abbreviations(self) -> list[dict[str, str]]:
        return [
            {
                "text": f"{as_text(name)} = {as_text(part.written_out())}",
                "latex": f"{as_latex(name)} = {as_latex(part.written_out())}",
            }
            for part, name in self._short.items()
        ]

    def latex_name(self, name: str) -> str:
        return as_latex(sympy.Symbol(name))
