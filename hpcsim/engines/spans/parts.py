"""The rates of a state model as things that a pair of sites can do.

A rule with one bar is that already. A rate that is linear in `near` and `frac` is a sum over pairs
too.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.rates.plan import has_walls, radius_of
from hpcsim.engines.spans.families import Family
from hpcsim.expressions.algebra import ZERO, multiply, total, variable
from hpcsim.expressions.polynomial import linear
from hpcsim.expressions.tree import Expr, Number, Term, readings, substitute
from hpcsim.spec.kernels import sites_around
from hpcsim.spec.model import Rule
from hpcsim.spec.run import Run

#: From [step, axis] to a number for each step, which changes sign with it.
Offsets = Callable[[NDArray[np.int64]], NDArray[np.int64]]


class Direction(NamedTuple):
    """Partners, as offsets between places. The greatest weight is 1."""

    offsets: tuple[int, ...]
    weights: tuple[float, ...]

    def turned(self) -> "Direction":
        return Direction(tuple(-offset for offset in self.offsets[::-1]), self.weights[::-1])


class Part(NamedTuple):
    """A term of a rule's rate, which reads maps on the first site alone."""

    before: tuple[int, ...]  # the states of that site, and of any partner
    after: tuple[int, ...]
    rate: Expr
    rule: Rule
    direction: Direction = Direction((0,), (1.0,))
    scale: float = 1.0  # the rate is divided by this, for an offset of weight 1
    shared: bool = False  # among the usable neighbours, if some are not
    check: int = 0  # its number, if the first site must offer it and then check


Linear = tuple[Expr, list[tuple[Term, Expr]]]  # a constant, and a multiple of some single states


@lru_cache(maxsize=2**14)
def _linear(rate: Expr, own: int, states: int, alone: bool) -> Linear | None:
    """`alone`: the neighbourhood is empty."""
    read = readings(rate)
    if not all(isinstance(node, Term) for node in read):
        return None
    kinds: list[Any] = [("near", None), ("frac", None)]
    kinds += dict.fromkeys((n.kind, n.kernel) for n in read if isinstance(n, Term) and n.kernel)

    def counted(term: Term) -> Expr:
        if term.kind == "count":
            return Number(float(own in term.species))
        first = states * kinds.index((term.kind, term.kernel))
        return (
            ZERO if alone and not term.kernel else total(variable(first + s) for s in term.species)
        )

    if (form := linear(substitute(rate, counted))) is None:
        return None
    single = [Term(kind, (state,), kernel) for kind, kernel in kinds for state in range(states)]
    return form[0], [(single[index], multiple) for index, multiple in form[1].items()]


def direction_of(offsets: Offsets, steps: NDArray[np.int64], weights: NDArray[Any]) -> Direction:
    return Direction(tuple(offsets(steps).tolist()), tuple((weights / weights.max()).tolist()))


def plain_parts(run: Run, offsets: Offsets) -> list[Part] | None:
    """The terms of the rules with no bar, if each is a sum over pairs."""
    model, parts = run.model, []
    sums: dict[str | None, tuple[Direction, float, float]] = {}
    for rule in (rule for rule in model.rules if not rule.sites):
        (old,), (new,) = rule.left, rule.right
        if (form := _linear(rule.rate, old, len(model.species), not radius_of(run))) is None:
            return None
        parts += [Part((old,), (new,), form[0], rule)] * (form[0] != ZERO)
        for term, multiple in form[1]:
            if term.kernel not in sums:
                around = sites_around(run, term.kernel)
                if not len(around.steps):
                    continue
                top = around.weights.max()
                sums[term.kernel] = (
                    direction_of(offsets, around.steps, around.weights),
                    around.total / top,
                    around.weights.sum() / top,
                )
            direction, *scales = sums[term.kernel]
            shared, cause = term.kind == "frac", term.species[0]
            if shared and term.kernel and has_walls(run):
                return None
            parts.append(
                Part((old, cause), (new, cause), multiple, rule, direction, scales[shared], shared)
            )
    return parts


def is_fixed_pair(family: Family) -> bool:
    return family.sites == 2 and not readings(family.factor)


def pair_parts(family: Family, offsets: Offsets) -> Iterator[Part]:
    direction = direction_of(offsets, family.steps, family.shares)
    for action in family.actions:
        before, after = (sum(side, ()) for side in zip(*action.places, strict=True))
        rate = multiply(Number(action.weight), family.factor)
        yield Part(before, after, rate, family.rule, direction, 1 / family.shares.max())
