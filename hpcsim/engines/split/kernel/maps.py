"""Reads a block's maps. See `layout.Maps`."""

from hpcsim.compiler.decorators import inline
from hpcsim.engines.split.layout import CLASSES, Maps


@inline
def value_at(maps: Maps, layer: int, at: int) -> float:
    """`at` is the site's index in the block."""
    first = maps.firsts[layer]
    if first < 0:
        return maps.values[~first + at]
    return maps.tables[layer * CLASSES + maps.numbers[first + at]]
