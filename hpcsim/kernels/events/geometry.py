"""Places and neighbours in a tile. Every axis wraps through a table, so edges cost no branch."""

from collections.abc import Callable
from typing import Any

from hpcsim.kernels import model
from hpcsim.kernels.bits import offset, shift_right, times
from hpcsim.kernels.events.layout import INVERSE_SHIFT, ZONE_SHIFT, Tile
from hpcsim.kernels.jit import inline, outline

Place = tuple[int, int, int]

DIM, RADIUS, DIAMOND, PATCHES = model.DIM, model.RADIUS, model.DIAMOND, model.PATCHES
WITH_CENTRE = model.PARTICLES
MARGIN = max(RADIUS, 1)
RADIUS0, RADIUS1 = RADIUS * (DIM > 2), RADIUS * (DIM > 1)


@inline
def place_of(tile: Tile, site: int) -> Place:
    if DIM == 1:
        return 0, 0, site
    row = shift_right(times(site, tile.inverse2), INVERSE_SHIFT)
    k = site - row * tile.side2
    if DIM == 2:
        return 0, row, k
    i = shift_right(times(row, tile.inverse1), INVERSE_SHIFT)
    return i, row - i * tile.side1, k


@inline
def row_at(tile: Tile, i: int, j: int) -> int:
    """The index of the first site of a row, which may lie up to MARGIN outside the tile."""
    row = 0
    if DIM > 2:
        row += tile.wrap0[i + MARGIN]
    if DIM > 1:
        row += tile.wrap1[j + MARGIN]
    return row


@inline
def label_of(tile: Tile, site: int) -> int:
    if PATCHES:
        return site
    i, j, k = place_of(tile, site)
    label = tile.label2[k]
    if DIM > 1:
        label += tile.label1[j]
    if DIM > 2:
        label += tile.label0[i]
    return label


@inline
def global_index(label: int) -> int:
    return label & ((1 << ZONE_SHIFT) - 1)


@inline
def directions(tile: Tile) -> int:
    return tile.size if PATCHES else 2 * DIM


@inline
def step(tile: Tile, site: int, direction: int) -> int:
    """Where a jump lands. Directions 0 and 1 run along the last axis, 2 and 3 the one before."""
    if PATCHES:
        return direction
    i, j, k = place_of(tile, site)
    # Each constant holds, for each direction, a step of -1, 0 or 1 as the digit 0, 1 or 2.
    digit = 4 * direction
    i += ((0x201111 >> digit) & 3) - 1
    j += ((0x112011 >> digit) & 3) - 1
    k += ((0x111120 >> digit) & 3) - 1
    return row_at(tile, i, j) + tile.wrap2[k + MARGIN]


@inline
def _reach(radius: int, used: int) -> int:
    """How far the neighbourhood goes along an axis, after `used` steps along earlier ones."""
    return radius - used if DIAMOND and radius else radius


def over_neighbourhood(visit: Callable[..., Any]) -> Any:
    """A function that adds up `visit(neighbour, *arguments)` around a site."""

    @inline
    def around(tile: Tile, site: int, arguments: tuple[Any, ...]) -> int:
        i, j, k = place_of(tile, site)
        total = 0
        for a in range(-RADIUS0, RADIUS0 + 1):
            across = _reach(RADIUS1, abs(a))
            for b in range(-across, across + 1):
                row = row_at(tile, i + a, j + b)
                along = _reach(RADIUS, abs(a) + abs(b))
                for c in range(-along, along + 1):
                    if WITH_CENTRE or (a | b | c) != 0:
                        total += visit(row + tile.wrap2[k + c + MARGIN], *arguments)
        return total

    return around


@outline
def _add_turned(out: Any, row: Any, length: int, turn: int) -> None:
    for index in range(length - turn):
        out[index] += row[index + turn]
    for index in range(turn):
        out[length - turn + index] += row[index]


@outline
def sum_neighbourhoods(tile: Tile, out: Any, values: Any, columns: int) -> None:
    """For every site, add to `out` the sum of `values` over its neighbourhood, a row at a time."""
    length = tile.side2 * columns
    for i in range(tile.side0):
        for j in range(tile.side1):
            target = offset(out, row_at(tile, i, j) * columns)
            for a in range(-RADIUS0, RADIUS0 + 1):
                across = _reach(RADIUS1, abs(a))
                for b in range(-across, across + 1):
                    row = offset(values, row_at(tile, i + a, j + b) * columns)
                    along = _reach(RADIUS, abs(a) + abs(b))
                    for c in range(-along, along + 1):
                        if WITH_CENTRE or (a | b | c) != 0:
                            _add_turned(target, row, length, tile.wrap2[c + MARGIN] * columns)
