"""A rank's window of the maps that a kernel reads, and of the factors that are made from them."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from hpcsim.engines.split.layout import MOST_CLASSES, Maps
from hpcsim.engines.split.plan import SplitPlan
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.tree import Expr, Parameter, parameters
from hpcsim.parallel.grid import Grid
from hpcsim.spec.maps.cells import blocks
from hpcsim.spec.run import Classes, Map

#: Rasters of classes, each with its number of classes. A site's numbers in them make one byte.
Rasters = tuple[tuple[Any, int], ...]


def _layers(plan: SplitPlan) -> list[tuple[Expr, dict[str, Map], Rasters]]:
    """Each one's formula, the maps that it reads, and their rasters if a byte can hold those."""
    maps, found = cast(dict[str, Map], plan.process.maps), []
    for formula in [*map(Parameter, plan.maps), *plan.factors]:
        read = {name: maps[name] for name in parameters(formula) if name in maps}
        classes = [one.classes for one in read.values() if one.classes]
        rasters = {id(one.numbers): (one.numbers, len(one.values)) for one in classes}.values()
        fits = len(classes) == len(read) and math.prod(n for _, n in rasters) <= MOST_CLASSES
        found.append((formula, read, tuple(rasters) if fits else ()))
    return found


def _key(rasters: Rasters) -> tuple[int, ...]:
    return tuple(id(numbers) for numbers, _ in rasters)


def bytes_of_maps(plan: SplitPlan) -> int:
    """For each site."""
    keys = [_key(rasters) for _, _, rasters in _layers(plan)]
    return len(set(keys) - {()}) + 8 * keys.count(())


def _table(formula: Expr, read: dict[str, Map], rasters: Rasters, values: Any) -> Any:
    """The formula's value for each byte."""
    digits = np.indices([count for _, count in rasters]).reshape(len(rasters), -1)
    classes = {name: cast(Classes, one.classes) for name, one in read.items()}
    place = _key(rasters).index
    taken = {name: one.values[digits[place(id(one.numbers))]] for name, one in classes.items()}
    return evaluate(formula, {**values, **taken})


def maps_of(plan: SplitPlan, grid: Grid, halo: Sequence[int]) -> Maps:
    """Read the rank's block in pieces, and get its halo from the others. Collective."""
    layers, shape, known = _layers(plan), grid.padded(halo), plan.process.values
    shared = list({_key(rasters): rasters for _, _, rasters in layers if rasters}.values())
    plain = [(formula, read) for formula, read, rasters in layers if not rasters]
    numbers, values = np.zeros((len(shared), *shape), np.uint8), np.zeros((len(plain), *shape))
    for rows in blocks(grid.block) if layers else ():
        first, stop = grid.start[0] + rows.start, min(grid.start[0] + rows.stop, grid.stop[0])
        box = (slice(first, stop), *grid.box[1:])
        for plane, rasters in zip(grid.inner(numbers, halo), shared, strict=True):
            for raster, count in rasters:
                plane[rows] = plane[rows] * np.uint8(count % MOST_CLASSES) + raster[box]
        for plane, (formula, read) in zip(grid.inner(values, halo), plain, strict=True):
            taken = {name: np.array(one.values[box], float) for name, one in read.items()}
            plane[rows] = evaluate(formula, {**known, **taken})
    for planes in filter(len, (numbers, values)):
        grid.exchange(planes, halo)
    places, tables = [], np.zeros((len(layers), MOST_CLASSES))
    keys, size, counted = list(map(_key, shared)), math.prod(shape), iter(range(len(plain)))
    for row, (formula, read, rasters) in zip(tables, layers, strict=True):
        places.append(keys.index(_key(rasters)) * size if rasters else ~(next(counted) * size))
        if rasters:
            table = _table(formula, read, rasters, known)
            row[: len(table)] = table
    return Maps(np.array(places, np.int64), numbers, tables, values)
