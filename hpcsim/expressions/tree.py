"""The tree of a parsed expression. `let` names and groups are already written out in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal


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
    """A row of `operators.OPERATORS`, on its arguments."""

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


def parameters(*exprs: Expr) -> list[str]:
    """The distinct parameters that expressions read, in order of appearance."""
    nodes = (node for expr in exprs for node in walk(expr))
    return list(dict.fromkeys(node.name for node in nodes if isinstance(node, Parameter)))


def rewrite(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Apply `change` from the leaves up. The counts inside an average are its own, and are kept."""
    if isinstance(expr, Op):
        kept = 1 if expr.name == "average" else 0
        rest = (rewrite(arg, change) for arg in expr.args[kept:])
        expr = Op(expr.name, (*expr.args[:kept], *rest))
    return change(expr)


def substitute(expr: Expr, value: Callable[[Term], Expr]) -> Expr:
    """The same tree, with each term replaced."""
    return rewrite(expr, lambda node: value(node) if isinstance(node, Term) else node)
