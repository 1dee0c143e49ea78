"""The tree of a parsed expression. `let` names and groups are already written out in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Parameter:
    name: str


@dataclass(frozen=True)
class Term:
    """`x`, `near(x)` or `frac(x)`, where x is the sum of the species with these indices."""

    kind: Literal["count", "near", "frac"]
    species: tuple[int, ...]


@dataclass(frozen=True)
class Op:
    """One of `neg exp log sqrt abs` on one argument, or of `+ - * / ^ min max` on two.

    A comparison takes two arguments and gives 0 or 1.
    """

    name: str
    args: tuple["Expr", ...]


Expr = Number | Parameter | Term | Op


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node of the tree, parents first."""
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Op):
            pending.extend(reversed(node.args))


def terms(expr: Expr) -> list[Term]:
    """The distinct terms that an expression reads, in order of appearance."""
    return list(dict.fromkeys(node for node in walk(expr) if isinstance(node, Term)))


def parameters(expr: Expr) -> list[str]:
    """The distinct parameters that an expression reads, in order of appearance."""
    return list(dict.fromkeys(node.name for node in walk(expr) if isinstance(node, Parameter)))


def substitute(expr: Expr, replace: Callable[[Term], Expr]) -> Expr:
    """The same tree, with each term replaced."""
    if isinstance(expr, Op):
        return Op(expr.name, tuple(substitute(arg, replace) for arg in expr.args))
    return replace(expr) if isinstance(expr, Term) else expr
