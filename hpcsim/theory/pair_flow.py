"""The fixed points of the pair approximation, and who invades them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import LSODA

from hpcsim.spec.run import Run
from hpcsim.theory.fixed_points import RARE, Densities, Face, Flow, spread_points
from hpcsim.theory.pair_rates import PairRates
from hpcsim.theory.pairs import folded, halves, pair_kinds

_OUTGROWN = 1e12  # the invader's products have then left it behind, and are still rare
_STEPS = 4096  # of an automaton's invader, at most


class PairFlow(Flow):
    """Its variables are the shares of each kind of pair."""

    def _equations(self, run: Run, approach: str) -> tuple[Any, NDArray[np.float64]]:
        self._kinds = pair_kinds(self.count)
        return PairRates(run), halves(self.count)

    def _present(self, face: Face) -> Face:
        return tuple(n for n, pair in enumerate(self._kinds) if set(pair) <= set(face))

    def _starts(self, present: Face, size: int) -> NDArray[np.float64]:
        """Pairs have many dimensions, so these vary only the densities and how clumped they are."""
        states = sorted({state for n in present for state in self._kinds[n]})
        points = spread_points(len(states))
        shares = np.zeros((self.count, len(points)))
        shares[states] = np.exp([*points.T[1:], np.zeros(len(points))])
        shares /= shares.sum(axis=0)
        clumped = 1 / (1 + np.exp(2 - points[:, 0] / 4))
        ordered = shares[:, None] * (
            (1 - clumped) * shares + clumped * np.eye(self.count)[..., None]
        )
        logs = np.log(folded(ordered)[list(present)])
        return self._nearest_balance(present, points, (logs[:-1] - logs[-1]).T)[: 4 * len(states)]

    def _outside(self, absent: list[int], point: Densities) -> tuple[Any, bool, dict[str, float]]:
        """An invader's pairs settle into a mixture of their own, and then grow at one rate."""
        gone = np.flatnonzero(self._to_species @ point == 0).tolist()
        invasion = {
            name: self._rate_when_rare(members, absent, point)
            for name, members in self._invaders(gone).items()
        }
        rates = np.array(list(invasion.values()))
        apart = [n for n in absent if set(gone).isdisjoint(self._kinds[n])]
        jacobian, linear = self._across(apart, point)
        own = np.expm1(rates) if self.model.kind == "automaton" else rates
        linear = linear and not np.isnan(rates).any()
        return np.concatenate([own, np.linalg.eigvals(jacobian)]), linear, invasion

    def _reached(self, mixture: Densities, absent: list[int], point: Densities) -> list[int]:
        """The pairs that can arise. In any other, a solver's errors could pass for an invader."""
        reached: list[int] = []
        while (more := [n for n in absent if mixture[n] > 0 or n in reached]) != reached:
            reached, shares = more, point.copy()
            shares[reached] = RARE
            mixture = self.drift(shares)
        return reached

    def _rate_when_rare(self, members: Face, absent: list[int], point: Densities) -> float:
        weights = self._to_species[list(members)].sum(axis=0)
        scattered = np.outer(
            np.eye(self.count)[list(members)].sum(axis=0), self._to_species @ point
        )
        mixture = folded(scattered)
        absent = self._reached(mixture, absent, point)
        mixture, weights = mixture[absent], weights[absent]

        def change(mixture: Densities) -> Densities:
            shares = point.copy()
            shares[absent] = RARE * mixture
            return self.drift(shares)[absent] / RARE

        def growth(mixture: Densities) -> float:
            return float(weights @ change(mixture) / (weights @ mixture))

        def settling(_: float, mixture: Densities) -> Densities:
            found = change(mixture := np.maximum(mixture, 0))
            return found - mixture * (weights @ found) / (weights @ mixture)

        if self.model.kind == "automaton":
            return _rate_in_steps(change, mixture, weights)
        shares = point.copy()
        shares[absent] = RARE * mixture
        if not 0 < (speed := self._gross(shares)[absent].sum() / RARE) < math.inf:
            return math.nan if speed else 0.0
        solver = LSODA(settling, 0, mixture, 1e7 / speed, rtol=1e-7, atol=1e-12)
        while solver.status == "running" and solver.y.max() < _OUTGROWN:
            solver.step()
        rate = growth(np.maximum(solver.y, 0)) if solver.status != "failed" else math.nan
        return 0.0 if abs(rate) <= 1e-11 * speed else rate


def _rate_in_steps(change: Any, mixture: Densities, weights: Densities) -> float:
    rates: list[float] = []
    mixture = mixture / (weights @ mixture)
    while len(rates) < _STEPS and mixture.max() < _OUTGROWN:
        after = np.maximum(mixture + change(mixture), 0)
        if not (factor := weights @ after) > 1e-14:
            return -math.inf if factor >= 0 else math.nan
        rates.append(math.log(factor))
        if np.allclose(after / factor, mixture, rtol=1e-10, atol=1e-14):
            return rates[-1]
        mixture = after / factor
    return float(np.mean(rates[len(rates) // 2 :]))
