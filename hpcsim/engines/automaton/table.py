"""How an automaton finds its probabilities: in a table if that is small, else by compiled rules.

A table's index is a number in mixed radix. Its digits are the site's state, each count, and the
value of each parameter map. Weighting the states by the counts' place values makes one sum over
the neighbourhood give all those digits at once.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.automaton.layout import Table
from hpcsim.engines.codegen import header
from hpcsim.engines.state_rules import StateRules
from hpcsim.parallel.grid import Grid
from hpcsim.spec.maps.cells import blocks
from hpcsim.spec.run import Map, Run

MOST_ENTRIES = 2**16
MOST_CELLS = 2**21  # entries times states: a larger table falls out of the cache
MOST_KINDS = 256
_SITES_AT_ONCE = 2**18


def _levels(source: Map, grid: Grid) -> NDArray[np.float64]:
    """A map's distinct values over the whole lattice, or enough of them to be too many."""
    found = np.zeros(0)
    for slab in blocks(grid.block, _SITES_AT_ONCE):
        found = np.union1d(found, source.values[grid.box][slab])[: MOST_KINDS + 1]
        if len(found) > MOST_KINDS:
            break
    return np.unique(np.concatenate(grid.team.gather_all(found)))


class Probabilities:
    """The choice between the two ways does not depend on the team. Collective."""

    def __init__(self, run: Run, grid: Grid, size: int, fixed: bool = True) -> None:
        """`size` counts the neighbourhood's sites, with its centre. Maps may not be `fixed`."""
        self.rules = rules = StateRules(run)
        self._grid, self._size = grid, size
        #: Without a table, the owned sites of each map that the kernel reads.
        self.columns: dict[Map, NDArray[np.float64]] = {}
        self._states = states = len(run.model.species)
        varies = run.space.boundary != "periodic" or run.space.habitat is not None
        counted = rules.sets + [tuple(range(states))] * (rules.uses_frac and varies)
        self._counts = len(counted)
        self.weights = run.model.membership(counted).astype(np.uint16)

        self._levels = [_levels(source, grid) for source in rules.maps.values()]
        kinds = math.prod(map(len, self._levels))
        self._kind_step = states * (size + 1) ** len(counted)
        entries = self._kind_step * kinds
        small = kinds <= MOST_KINDS and entries <= min(MOST_ENTRIES, MOST_CELLS // states)
        self._live = bool(run.model.live)  # the kernel then fills the table before each step
        self.tabulated = small and fixed and not (self._live and entries > 2 * run.space.sites + 64)
        self.words = max(1, math.ceil((states - 1) / 4))
        if self.tabulated:
            place_values = states * (size + 1) ** np.arange(len(counted))
            self.weights = (place_values @ self.weights).astype(np.uint16)[None]
        self.source = header(TABULATED=self.tabulated, STATES=states, LIVE=len(run.model.live))
        self.source += (
            rules.source() if self._live or not self.tabulated else "rule_values = None\n"
        )

    def near(self, sums: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        """The counts that `StateRules` reads, from the kernel's sums."""
        counts = list(sums)
        if self.tabulated:
            digits = sums[0] // self._states
            radix = self._size + 1
            counts = [digits // radix**place % radix for place in range(self._counts)]
        return [*counts, np.array(self._size)]

    def _rows(self) -> tuple[list[NDArray[np.int64]], dict[str, NDArray[np.float64]]]:
        """The counts and the maps' values, for the entries of any one state."""
        shape = [len(levels) for levels in self._levels]
        index = np.arange(0, self._kind_step * math.prod(shape), self._states)
        near = [np.broadcast_to(count, index.shape) for count in self.near(index[None])]
        digits = np.unravel_index(index // self._kind_step, shape) if shape else ()
        return near, dict(zip(self.rules.maps, map(np.take, self._levels, digits), strict=True))

    def _chances(self) -> NDArray[np.float64]:
        """(entry, rule). Entries that cannot occur may hold anything."""
        states, (near, maps) = self._states, self._rows()
        chances = np.zeros((len(near[0]), states, max(1, *map(len, self.rules.leaving))))
        for own in range(states):
            for rule, values in enumerate(self.rules.values(own, near, maps)):
                chances[:, own, rule] = values
        return chances.reshape(len(near[0]) * states, -1)

    def table(self, state: NDArray[np.uint8], margin: int, halo: tuple[int, ...]) -> Table:
        """The kernel's argument, for maps laid out like `state`. `words` is left for it to fill."""
        grid = self._grid

        def owned(flat: NDArray) -> NDArray:
            return grid.inner(flat[margin:-margin].reshape(grid.padded(halo)), halo)

        chances, kinds, maps = np.zeros((0, 1)), state, np.zeros((0, 0))
        near = np.zeros((0, 0), np.int64)
        if not self.tabulated:
            maps = np.zeros((len(state), len(self.rules.inputs.maps)))
            self.columns = dict(zip(self.rules.inputs.maps, map(owned, maps.T), strict=True))
            for source, column in self.columns.items():
                column[...] = source.values[grid.box]
        else:
            chances = self._chances()
            if self._live:
                counts, named = self._rows()
                columns = {self.rules.maps[name]: column for name, column in named.items()}
                near = np.stack(counts, axis=1)
                maps = np.array(
                    [columns[one] for one in self.rules.inputs.maps], float, ndmin=2
                ).T.copy()
            kinds = np.zeros_like(state) if self._levels else state
            for source, levels in zip(self.rules.maps.values(), self._levels, strict=True):
                for slab in blocks(grid.block, _SITES_AT_ONCE):
                    digit = np.searchsorted(levels, source.values[grid.box][slab])
                    owned(kinds)[slab] = owned(kinds)[slab].astype(int) * len(levels) + digit
        return Table(
            entries=len(chances),
            chances=chances,
            most_rules=chances.shape[1],
            words=np.zeros((self.words, len(chances)), np.int64),
            columns=np.zeros((4 * self.words, 64), np.uint16),
            kinds=kinds,
            kind_step=self._kind_step if self._levels else 0,
            maps=maps,
            map_count=len(self.rules.inputs.maps),
            near=near,
            counts=near.shape[1],
            bounds=np.zeros(self._states, np.int64),
        )
