"""What the pair approximation takes as a site's neighbours, and the models that it cannot take."""

import math

from hpcsim import limits
from hpcsim.expressions.tree import Elsewhere, Expr, Term, is_there, readings, walk
from hpcsim.spec.kernels import kernels_of
from hpcsim.spec.model import Model, Rule
from hpcsim.spec.run import Run


def neighbours(run: Run) -> list[tuple[int, ...]]:
    """The neighbourhood if a rule uses it, and else the nearest sites."""
    model, dimensions = run.model, len(run.space.shape)
    read = (len(classes) > 1 for rule in model.rules for classes in told_apart(model, rule))
    if any(read) or any(rule.over for rule in model.rules):
        return [step for step in run.space.offsets() if any(step)]
    axes = range(dimensions)
    return [tuple(way * (axis == a) for a in axes) for axis in axes for way in (-1, 1)]


def _counted(expr: Expr, states: int) -> set[int]:
    found: set[int] = set()
    for node in readings(expr):
        if isinstance(node, Term) and node.kind != "count":
            found.update(node.species)
        elif isinstance(node, Elsewhere) and not is_there(node):
            found.update(range(states))
    return found


def told_apart(model: Model, rule: Rule) -> list[list[list[int]]]:
    """For each of the rule's sites, the sets of states that its rate counts apart around there.

    An automaton's rules from one state share theirs, so that their chances can be added up.
    """
    states = len(model.species)
    alike = [r for r in model.rules if r.left == rule.left] if model.kind == "automaton" else [rule]
    there = [
        node.expr for node in readings(rule.rate) if isinstance(node, Elsewhere) and is_there(node)
    ]
    found = []
    for parts in [[one.rate for one in alike], there, *[[]] * len(rule.places)][: len(rule.places)]:
        counted = set().union(*(_counted(part, states) for part in parts))
        rest = [state for state in range(states) if state not in counted]
        found.append([[state] for state in sorted(counted)] + [rest] * bool(rest))
    return found


def why_no_pairs(run: Run) -> str | None:
    model = run.model
    if model.kind == "particles":
        return "pair needs one state on each site, and this model has particles. Use poisson-ode."
    if len(model.species) > limits.PAIR_STATES:
        return f"pair takes up to {limits.PAIR_STATES} states. Use ode."
    size = len(neighbours(run))
    if not 0 < size <= limits.PAIR_NEIGHBOURS:
        return f"pair takes 2 to {limits.PAIR_NEIGHBOURS} neighbours, not {size:,}. Use ode."
    for rule in model.rules:
        around = (n for n in walk(rule.rate) if isinstance(n, Elsewhere) and not is_there(n))
        inner = (node for outer in around for node in readings(outer.expr))
        if any(not isinstance(node, Term) or node.kind != "count" for node in inner):
            return f"pair knows a site's neighbours, and {rule.key} reads theirs too. Use ode."
        kernels = {getattr(node, "kernel", None) for node in walk(rule.rate)} - {None}
        if kernels or set(kernels_of(rule)) - {"neighbourhood"}:
            return f"pair takes all neighbours alike, and {rule.key} uses a kernel. Use ode."
        ways = math.prod(math.comb(size + len(one) - 1, size) for one in told_apart(model, rule))
        if ways > limits.PAIR_WAYS:
            return (
                f"pair sums {rule.key} over all that its neighbours can hold, and {ways:,} ways "
                f"pass the limit of {limits.PAIR_WAYS:,}. Use a smaller neighbourhood, or ode."
            )
    return None
