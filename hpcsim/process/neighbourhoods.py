"""The table by neighbourhood: a state model's rates, for each state and each mix of neighbours.

States that no rate tells apart form a column. A site's code is a number whose lowest digit is its
state, and whose others are its neighbours in each column. So it is a plain sum of weights.

Each kernel that a rate reads has columns of its own, whose digits stand for its weighted sums. In
columns and in `rates`, state s under the k-th of `relations` has the number s + k * states.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.expressions.algebra import call, subtract
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.swept import filled
from hpcsim.expressions.tree import Expr, Number, Term, substitute, terms
from hpcsim.process.process import Channel, Process
from hpcsim.space.relation import Relation


def columns_for(species: int, formulas: Iterable[Expr]) -> list[list[int]]:
    """Classes of the species that `near` counts, within which no formula tells them apart."""
    sets = {term.species for one in formulas for term in terms(one) if term.kind == "near"}
    classes: dict[tuple[bool, ...], list[int]] = {(False,) * len(sets): []}
    for one in range(species):
        classes.setdefault(tuple(one in members for members in sets), []).append(one)
    return list(classes.values())[1:]


class Digit(NamedTuple):
    """Numbers the sums that a column can have: each is a few multiples of each of some units."""

    units: NDArray[np.int64]  # rising
    sizes: list[int]  # each unit is taken fewer times than this
    whole: int  # the sum of all sites

    @classmethod
    def of(cls, kernel: Relation) -> "Digit":
        """It counts the weights' common divisor, or the sites of each weight if that is shorter."""
        units, sites = np.unique(kernel.weights, return_counts=True)
        whole, divisor = int(kernel.weights.sum()), max(math.gcd(*units), 1)
        if np.log(sites + 1).sum() < math.log(whole // divisor + 1):
            return cls(units, (sites + 1).tolist(), whole)
        return cls(np.array([divisor]), [max(whole // divisor + 1, 2)], whole)

    @property
    def base(self) -> int:
        return math.prod(self.sizes)

    def parts(self, weights: NDArray[np.int64]) -> NDArray[np.int64]:
        """What a site of each weight adds to the digit."""
        unit = np.searchsorted(self.units, weights, "right") - 1
        return self.base // np.cumprod(self.sizes)[unit] * (weights // self.units[unit])

    def sums(self, digits: NDArray[np.int64]) -> NDArray[np.int64]:
        return self.units @ np.array(np.unravel_index(digits, self.sizes))


class Neighbourhoods:
    def __init__(self, process: Process, with_own: bool = False) -> None:
        """`with_own`: an engine's sums take in the site itself, and the rates take it out again."""
        self._process, self._with_own = process, with_own
        states = range(len(process.species))
        formulas = process.formulas if process.spans else []
        read = (term.kernel for formula in formulas for term in terms(formula))
        #: None for the neighbourhood, and then the kernels that the rates read.
        self.relations = list(dict.fromkeys([None, *read]))
        stirring = [process.stirring] if process.stirring and process.bond_stirring else []
        #: The channels by which each state can change, and their rates in `near` alone.
        self.leaving: list[list[Channel]] = [stirring * (state > 0) for state in states]
        for channel in process.channels:
            self.leaving[channel.needs[0]].append(channel)
        self.rates = [[self.in_near(one, one.rate) for one in row] for row in self.leaving]
        self.choices = max(1, *map(len, self.rates))
        gated = (one for one in process.channels if one.gate)
        gates = [self.in_near(one, process.gates[one.gate - 1]) for one in gated]
        self.columns = columns_for(
            len(states) * len(self.relations), [*sum(self.rates, []), *gates]
        )
        sites = int(process.space.weight(None)) + with_own
        # Even with no neighbours the base is 2, so that a table's size limits its digits.
        self.digits = [Digit(np.array([1]), [max(sites + 1, 2)], sites)]
        self.digits += [Digit.of(process.space.relations[name]) for name in self.relations[1:]]
        #: The number of mixes, and by column, what a 1 in its digit adds to a mix's number.
        self.mixes, self._places = 1, {}
        for number in reversed(range(len(self.relations))):
            own = self._columns_of(number)
            # Where every neighbour is in some column, the last column follows from the others.
            full = sum(len(self.columns[column]) for column in own) == len(states)
            for column in reversed(own[: len(own) - (full and not process.space.has_walls)]):
                self._places[column] = self.mixes
                self.mixes *= self.digits[number].base

    def _columns_of(self, relation: int) -> list[int]:
        states = len(self._process.species)
        return [n for n, column in enumerate(self.columns) if column[0] // states == relation]

    def in_near(self, channel: Channel, expr: Expr) -> Expr:
        def others(term: Term) -> Expr:
            return subtract(term, Number(self._with_own * channel.actors(0, term.species)))

        def written_out(term: Term) -> Expr:
            if term.kernel:
                return self._weighted(term)
            return substitute(self._process.in_counts(channel, term), others)

        return substitute(expr, written_out)

    def _weighted(self, term: Term) -> Expr:
        """A kernel's `near` or `frac`, from the sums of its whole-number weights."""
        space, states = self._process.space, len(self._process.species)
        first = states * self.relations.index(term.kernel)

        def near(species: Iterable[int]) -> Expr:
            whole = Term("near", tuple(first + one for one in species))
            return call("/", whole, Number(space.relations[term.kernel].total))

        if term.kind == "near":
            return near(term.species)
        everyone = near(range(states)) if space.has_walls else Number(space.weight(term.kernel))
        return call("/", near(term.species), everyone)

    def weights(self, rows: int, relation: int = 0) -> NDArray[np.int64]:
        """What each state adds to the codes around it, if the lowest digit has so many values.

        Under a kernel, that is multiplied by the site's `Digit.parts`.
        """
        weights = np.zeros((len(self.relations), len(self._process.species)), np.int64)
        for column, place in self._places.items():
            weights.flat[self.columns[column]] = rows * place
        return weights[relation]

    def sums(self) -> NDArray[np.int64]:
        """[column, mix]: the weight in it. The last row is negative in a mix that cannot occur."""
        sums = np.zeros((len(self.columns) + 1, self.mixes), np.int64)
        for relation, digit in enumerate(self.digits):
            left: Any = digit.whole
            for column in self._columns_of(relation):
                if place := self._places.get(column):
                    sums[column] = digit.sums(np.arange(self.mixes) // place % digit.base)
                    left = left - sums[column]
                else:
                    sums[column] = left
            sums[-1] = np.minimum(sums[-1], left)
        return sums

    def value(self, formula: Expr, sums: Sequence[Any], values: Mapping[str, Any] = {}) -> Any:
        """That of a formula from `in_near`, given the sites in each column."""

        def near(term: Term) -> Any:
            return sum(
                sums[n] for n, column in enumerate(self.columns) if column[0] in term.species
            )

        return evaluate(formula, {**self._process.values, **values}, near)

    def table(self, rows: int, maps: Mapping[str, Any] = {}) -> NDArray[np.float64]:
        """[..., mix, state, choice], with any axes of the maps' values first."""
        sums: Any = self.sums()
        leading = np.broadcast_shapes((self.mixes,), *map(np.shape, maps.values()))
        entries = (
            ((..., state, choice), np.where(sums[-1] < 0, 0.0, self.value(rate, sums, maps)))
            for state, row in enumerate(self.rates)
            for choice, rate in enumerate(row)
        )
        return filled((*leading, rows, self.choices), entries)
