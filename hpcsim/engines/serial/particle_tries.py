"""Turns a particle model into rates for one individual, and bounds on them for each cap."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.codegen import Function, Inputs
from hpcsim.engines.rates.layout import FAULTY
from hpcsim.engines.rates.particle_rates import ParticleRates
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.lattice import Places
from hpcsim.engines.serial.tries import Outcomes, TryPlan
from hpcsim.expressions.algebra import ZERO, call, product, subtract, variable
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.tree import Expr, Number, Term, parameters, terms
from hpcsim.spec.model import Rule
from hpcsim.spec.run import Map, Run

_CAPS = 1024  # a site that holds more is better run by rates
_LADDER = np.unique(np.geomspace(1, _CAPS - 1, 32).round()).astype(int)
_MOST_POINTS = 2**13  # combinations of counts at which the rates are worked out
_ROUNDING = 1 + 1e-12  # the kernel's arithmetic may differ from numpy's in the last bit


class _Choice(NamedTuple):
    """What an actor can do: leave the list or not, and add one individual or none."""

    rule: Rule
    rate: Expr  # per actor
    drops: bool
    born: int | None


def _choices(rule: Rule, rates: ParticleRates, species: int) -> tuple[int, list[_Choice]] | None:
    """The kind that acts, and its choices. None if the rule takes or adds more than one."""
    lost, gained = list(rule.left), []
    for one in rule.right:
        lost.remove(one) if one in lost else gained.append(one)
    if rule.kind == "reaction" and max(len(lost), len(gained)) > 1:
        return None
    actor = [*lost, *rule.left, species][0]
    others, taken = [], [actor]
    for one in (s for n, s in enumerate(rule.left) if n != rule.left.index(actor)):
        count = subtract(variable(one), Number(float(taken.count(one))))
        others.append(call("max", count, ZERO) if taken.count(one) > (one == actor) else count)
        taken.append(one)
    rate = rates.plain(rule.rate, rule)
    if others:  # with no partner, the rate need not be finite
        finite = rates.is_always_finite(rule.rate, rule)
        rate = call("*" if finite else "flux", product(others), rate)
    if rule.kind == "growth":
        birth, death = (call("max", signed, ZERO) for signed in (rate, call("neg", rate)))
        return actor, [_Choice(rule, birth, False, actor), _Choice(rule, death, True, None)]
    born = actor if rule.kind == "move" else gained[0] if gained else None
    return actor, [_Choice(rule, rate, bool(lost), born)]


@lru_cache(maxsize=4)
def _points(species: int) -> NDArray[np.float64]:
    """[species, point]: all counts on a site, up to the greatest total that keeps them few."""
    top = max(n for n in range(_CAPS) if math.comb(n + species, species) <= _MOST_POINTS)
    bars = np.array(list(itertools.combinations(range(top + species), species)))
    return np.diff(bars, axis=1, prepend=-1).T - 1.0


def _by_intervals(
    rates: ParticleRates, choices: Sequence[_Choice], size: int
) -> NDArray[np.float64]:
    """[cap]: a bound on the sum of the rates; inf if one could be at fault."""
    bounds = np.zeros(len(_LADDER))
    for rule in dict.fromkeys(choice.rule for choice in choices):
        varies = any(term.kind != "frac" for term in terms(rule.rate))
        caps = _LADDER.tolist() if varies else [1]
        low, high = np.array([rates.span(rule.rate, rule, cap, cap * size) for cap in caps]).T
        largest = (
            np.maximum(high, -low) if rule.kind == "growth" else np.where(low < 0, np.inf, high)
        )
        bounds += largest * _LADDER.astype(float) ** max(len(rule.left) - 1, 0)
    return bounds[np.searchsorted(_LADDER, np.arange(_CAPS))]


def _by_counting(run: Run, kind: int, choices: Sequence[_Choice]) -> NDArray[np.float64]:
    """The same, exactly, for rates that read only the site's counts and for the first caps."""
    points = _points(len(run.model.species))
    bounds = np.zeros(int(points.max()) + 1)
    points = points[:, points[kind] > 0] if kind < len(points) else points
    sums = np.zeros(points.shape[1])
    for choice in choices:
        rate = evaluate(choice.rate, run.parameters, lambda t: points[list(t.species)].sum(axis=0))
        sums += np.where(rate >= 0, rate, np.inf)
    np.maximum.at(bounds, points.sum(axis=0).astype(int), sums)
    return np.maximum.accumulate(bounds)


def _sums(name: str, by_kind: Sequence[Sequence[_Choice]], inputs: Inputs) -> str:
    """A function that writes the running sums of each kind's rates."""

    def term(term: Term) -> str:
        read = "float(n[{}])" if term.kind == "count" else "near[{}]"
        return " + ".join(map(read.format, term.species))

    code, width = (
        Function(name, ("n", "near", "p", "m", "out"), inputs, term),
        max(map(len, by_kind)),
    )
    for kind, choices in enumerate(by_kind):
        total = "0.0"
        for place in range(width):
            if place < len(choices):
                rate = code.value(choices[place].rate)
                total = code.let(f"{total} + {rate}") if place else rate
            code.line(f"out[{kind * width + place}] = {total}")
    code.line("return")
    return code.source()


def kinds_of(run: Run) -> int:
    return len(run.model.species) + any(not rule.left for rule in run.model.rules)


def particle_tries(run: Run, places: Places, maps: Sequence[Map]) -> TryPlan | None:
    """None if some rule does not fit a list of individuals. `maps` are those of the lattice."""
    model, rates, kinds = run.model, ParticleRates(run), kinds_of(run)
    species, size = len(model.species), len(places.around)
    own: list[list[_Choice]] = [[] for _ in range(kinds)]
    near: list[list[_Choice]] = [[] for _ in range(kinds)]
    for rule in rates.rules:
        if (found := _choices(rule, rates, species)) is None:
            return None
        (own if rates.is_local(rule.rate) else near)[found[0]] += found[1]

    with np.errstate(all="ignore"):
        looks = np.max([_by_intervals(rates, choices, size) for choices in near], axis=0)
        bounds = np.zeros(_CAPS)
        for kind, choices in enumerate(own):
            bound = _by_intervals(rates, choices, 1)
            read = parameters(*(choice.rate for choice in choices))
            if not any(isinstance(run.parameters[name], Map) for name in read):
                exact = _by_counting(run, kind, choices)
                bound[: len(exact)] = exact
            bounds = np.maximum(bounds, bound)
        looks, bounds = looks * _ROUNDING, (looks + bounds) * _ROUNDING
    valid = np.append(bounds[: run.max_count + 1] < FAULTY / 2**50, False)

    owns, nears = max(map(len, own)), max(map(len, near))
    width = owns + nears + 2  # each part ends with nothing
    outcomes = Outcomes(model, 1 + kinds * width + species, at.CHANGES + 2 * kinds)

    def describe(number: int, lost: list[int], born: list[int], travels: bool) -> None:
        changes = np.zeros((2, kinds), int)
        changes[0, lost] -= 1
        changes[int(travels), born] += 1
        columns = {at.DROPS: len(lost), at.GROWTH: len(born) - len(lost), at.TRAVELS: travels}
        columns |= {at.BORN: sum(born), **dict(enumerate(changes.ravel(), at.CHANGES))}
        outcomes.set(1 + number, lost, born, columns)

    for kind in range(kinds):
        for place, choice in [*enumerate(own[kind]), *enumerate(near[kind], owns + 1)]:
            born = [] if choice.born is None else [choice.born]
            describe(kind * width + place, [kind] * choice.drops, born, choice.rule.kind == "move")
    for kind in range(species):  # it moves beyond an absorbing edge
        describe(kinds * width + kind, [kind], [], False)

    inputs = Inputs(run.parameters)
    inputs.maps = list(maps)
    functions = _sums("own_sums", own, inputs) + _sums("near_sums", near, inputs)
    sites = run.space.sites
    tables = {
        "capacity": max(32 * sites, min(_CAPS * sites, 2**24)),
        "outcomes": outcomes.table,
        "constants": inputs.values(),
        "bounds": bounds,
        "looks": looks,
        "caps": int(valid.argmin()),
    }
    share = looks[1] / bounds[1] if 0 < bounds[1] < np.inf else 0.0
    cost = 6 + 0.5 * len(rates.rules) + share * (6 + 0.5 * size * species)
    least = np.full(species, looks[1] if valid[1] else 0.0)
    constants = {"OWN_CHOICES": owns, "NEAR_CHOICES": nears, "WIDTH": outcomes.table.shape[1]}
    return TryPlan(constants, tables, cost, least, functions)
