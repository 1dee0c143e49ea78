"""Follows fixed points along a parameter, for a bifurcation diagram."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from hpcsim.theory.fixed_points import Face, Flow, Rest

_HALVINGS = 14  # of a step in which the fixed points change
_MOST_ADDED = 200  # values, for one set of residents


def rests_along(
    flow_at: Callable[[float], Flow], face: Face, values: Sequence[float]
) -> dict[float, list[Rest]]:
    """The isolated fixed points at each value, and at more values wherever they change."""

    def found(value: float, hints: list[Rest], search: bool = False) -> list[Rest]:
        rests = flow_at(value).rests(face, [one.point for one in hints], search)
        return [one for one in rests if one.facts["isolated"]]

    def kinds(value: float) -> Counter[str]:
        return Counter(one.facts["stability"] for one in table[value])

    table: dict[float, list[Rest]] = {}
    for before, value in zip([None, *values], values, strict=False):
        table[value] = found(value, [] if before is None else table[before], search=True)
    for value, after in zip(values[-2::-1], values[::-1], strict=False):
        if len(table[value]) < len(table[after]):  # the search may have missed some
            table[value] = found(value, table[value] + table[after])
    steps = list(zip(values, values[1:], strict=False))
    for _ in range(_HALVINGS):
        changing = [(low, high) for low, high in steps if kinds(low) != kinds(high)]
        steps = []
        for low, high in changing[: max(len(values) + _MOST_ADDED - len(table), 0)]:
            middle = (low + high) / 2
            table[middle] = found(middle, table[low] + table[high])
            steps += [(low, middle), (middle, high)]
    return dict(sorted(table.items()))


def branches(table: dict[float, list[Rest]]) -> Iterator[dict[str, Any]]:
    """Runs of fixed points of one stability, each joined to the nearest at the next value."""
    lines: list[list[tuple[float, Rest]]] = []
    going: list[list[tuple[float, Rest]]] = []
    for value, rests in table.items():
        ends = [line[-1][1] for line in going]
        apart = [[np.abs(end.point - one.point).sum() for end in ends] for one in rests]
        pairs = linear_sum_assignment(np.reshape(apart, (len(rests), len(ends))))
        before, going = {int(n): going[m] for n, m in zip(*pairs, strict=True)}, []
        for number, one in enumerate(rests):
            line = before.get(number)
            if line is None or line[-1][1].facts["stability"] != one.facts["stability"]:
                lines.append(line := [])
            line.append((value, one))
            going.append(line)
    for line in lines:
        values, facts = [value for value, _ in line], [one.facts for _, one in line]
        if len(line) > 1 or len(table) == 1:  # a lone point is the bifurcation itself
            yield {
                "stability": facts[0]["stability"],
                "values": np.array(values),
                "density": {
                    name: np.array([one["density"][name] for one in facts])
                    for name in facts[0]["density"]
                },
            }
