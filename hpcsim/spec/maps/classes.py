"""Turns a map of classes, such as land cover, into a mask or into values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcsim.messages import BadKey, dotted, shown, suggest
from hpcsim.spec.maps.cells import blocks
from hpcsim.spec.run import Map
from hpcsim.spec.schema import number_at

OTHER = "other"


def _class(key: str, given: Any) -> float:
    if not (number := number_at(key, given)).is_integer():
        raise BadKey(key, f"a class is a whole number, not {shown(given)}.")
    return number


def _value(key: str, given: Any, states: Sequence[str]) -> float:
    if isinstance(given, dict):  # TOML reads 2.5 = 1 as a table
        raise BadKey(key, "a class is a whole number, and takes one value.")
    if not (states and isinstance(given, str)):
        return number_at(key, given)
    if given not in states:
        raise BadKey(key, f"{shown(given)} is not a state. {suggest(given, states)}")
    return states.index(given)


def legend(key: str, table: Mapping[str, Any], states: Sequence[str]) -> dict[Any, float]:
    """Each class's value, from `classes` or `values`. Values may be the names of `states`."""
    if "classes" in table and "values" in table:
        raise BadKey(key, "give `classes` or `values`, not both.")
    if "classes" in table:
        given = table["classes"] if isinstance(table["classes"], list) else [table["classes"]]
        if not given:
            raise BadKey(f"{key}.classes", "it is empty. List some, as [3, 5].")
        return {_class(f"{key}.classes", one): 1.0 for one in given} | {OTHER: 0.0}
    if not (isinstance(given := table["values"], dict) and given):
        raise BadKey(f"{key}.values", "give each class its value, as { 3 = 0.5, 5 = 2 }.")
    found: dict[Any, float] = {}
    for word, value in given.items():
        where = f"{key}.values.{dotted(word)}"
        if word != OTHER and word.isalpha():
            raise BadKey(where, f'a class is a whole number. "{OTHER}" stands for the rest.')
        found[word if word == OTHER else _class(where, word)] = _value(where, value, states)
    return found


def reclassified(source: Map, values: Mapping[Any, float], warn: Callable[[str], None]) -> Map:
    """Classes that have no value have no data."""
    classes = np.array(sorted(one for one in values if one != OTHER) or [np.nan])
    results = np.array([*(values.get(one, 0) for one in classes), values.get(OTHER, np.nan)])
    cells, seen, whole = np.empty(source.values.shape), np.zeros(len(results), bool), True
    for rows in blocks(cells.shape):
        part = np.asarray(source.values[rows], float)
        at = classes.searchsorted(part).clip(max=len(classes) - 1)
        at[classes[at] != part] = -1
        cells[rows], seen[at] = np.where(np.isnan(part), np.nan, results[at]), True
        whole = whole and not (np.floor(part) < part).any()
    if absent := [f"{one:.0f}" for one in classes[~seen[:-1]] if one in values]:
        warn(f"{source.name} has no cell of class {', '.join(absent[:20])}.")
    if not whole:
        warn(
            f"{source.name} has cells that are not whole numbers, and so in no class. If it was "
            "resampled, do that by nearest neighbour."
        )
    listed = [one for one in classes[:12] if one in values]
    is_mask = values == dict.fromkeys(classes, 1) | {OTHER: 0}
    words = ", ".join(f"{one:.0f}" + f" = {values[one]:g}" * (not is_mask) for one in listed)
    return Map(f"{source.name} (classes {words}{', ...' * (len(classes) > 12)})", cells)
