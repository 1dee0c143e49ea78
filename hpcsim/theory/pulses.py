"""How the ODE and the PDE step through rates that pulse, jump or cease to be defined in time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.expressions.enclosure import extremes
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.tree import TIME, Expr, Op, means, readings, walk
from hpcsim.spec.lowering import structure_of
from hpcsim.spec.run import Map, Run

_UNSEEN = 0.03  # of a part's size
_PLACES = 33  # values of each map
_HALVINGS = 2.0 ** -np.arange(48)
_BRIEFEST = 2.0**-20
_PIECES = 64  # bounds on a whole step are loose near a 0/0, so a suspect step is cut up


def instant(time: float) -> float:
    """A step this short takes the rates as they are at its start.

    The time is rounded too coarsely for it to do better. Otherwise no step would be short enough
    to pass a jump in the source of an absent species, or to reach the last time that a rate has.
    """
    return 16 * math.ulp(time)


def _divides_by_time(node: Expr) -> bool:
    return isinstance(node, Op) and node.name == "/" and TIME in walk(node.args[1])


class Pulses:
    """Keeps a solver from stepping over a pulse: a rate may do what neither end of a step shows.

    It looks at every part of a rate that reads the time, and neither a density nor a mean.
    """

    def __init__(self, run: Run) -> None:
        nodes = (
            node
            for rate in structure_of(run).formulas
            for node in walk(rate)
            if isinstance(node, Op)
        )
        timed = (node for node in dict.fromkeys(nodes) if TIME in walk(node))
        parts = (node for node in timed if not (readings(node) or means(node)))
        self._parts = {part: any(map(_divides_by_time, walk(part))) for part in parts}
        self._origin, self._values = run.origin, dict[str, Any](run.parameters)
        for name, value in run.parameters.items():
            if isinstance(value, Map) and self._parts:
                self._values[name] = np.linspace(*value.ends, _PLACES)

    def hidden(self, begins: Any, ends: Any) -> NDArray[np.bool_]:
        """For each step, whether some part may go well beyond its values at the two ends."""
        times = self._origin + np.array(np.broadcast_arrays(begins, ends))
        found = np.zeros(times.shape[1], bool)
        for part, loose in self._parts.items():
            strays = self._strays(part, times, 1)
            if loose and strays.any():
                strays[strays] = self._strays(part, times[:, strays], _PIECES)
            found |= strays
        return found & (np.subtract(ends, begins) > _BRIEFEST)

    def _strays(self, part: Expr, times: NDArray[np.float64], pieces: int) -> NDArray[np.bool_]:
        """Whether its bounds on any piece of a step lie well beyond its values at the two ends."""
        cuts = (np.linspace(times[0], times[1], pieces + 1) if pieces > 1 else times)[..., None]
        ranges = {TIME.name: (cuts[:-1], cuts[1:])}
        low, high, _ = extremes(part, self._values, ranges, search=False)
        seen = evaluate(part, self._values | {TIME.name: times[..., None]})
        with np.errstate(all="ignore"):
            unseen = np.maximum(seen.min(axis=0) - low, high - seen.max(axis=0))
            return np.any(unseen > _UNSEEN * np.abs(seen).max(axis=0), axis=(0, 2))

    def longest(self, begin: float, length: float) -> float:
        """The step, halved until it hides nothing."""
        if not self._parts:
            return length
        hidden = self.hidden(begin, begin + length * _HALVINGS)
        return float(length * _HALVINGS[-1 if hidden.all() else hidden.argmin()])
