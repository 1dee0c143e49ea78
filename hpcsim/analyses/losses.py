"""Which species can be lost for good. An empty site or an immigrant is only away for a while."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcsim.errors import InputError
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.tree import Term
from hpcsim.messages import shown, suggest
from hpcsim.spec.model import Model, Rule

PROBES = 256  # random neighbourhoods in which a rule is given its chance to act


def name_index(name: str, names: Sequence[str], source: str) -> int:
    if name not in names:
        problem = f"{shown(name)} is not a species or a group."
        raise InputError(f"{source}: {problem} {suggest(name, names)}")
    return names.index(name)


def _brings_back(rule: Rule, gone: set[int], model: Model, values: Mapping[str, float]) -> bool:
    if gone & set(rule.left) or not gone & set(rule.right):
        return False
    random = np.random.default_rng(0)
    around = random.integers(0, 2 ** random.integers(1, 6, (len(model.species), PROBES)))
    around[list(gone)] = 0
    here = np.bincount(rule.left, minlength=len(model.species))[:, None]
    if model.kind == "particles":
        here = around = around + here

    def term(term: Term) -> Any:
        total = (here if term.kind == "count" else around)[list(term.species)].sum(axis=0)
        return total / np.maximum(around.sum(axis=0), 1) if term.kind == "frac" else total

    return bool(np.any(evaluate(rule.rate, values, term) > 0))


def lost_for_good(model: Model, parameters: Mapping[str, Any]) -> list[str]:
    """The species and groups that no rule makes once they are gone."""
    numbers = {name: value for name, value in parameters.items() if isinstance(value, int | float)}
    values = defaultdict(lambda: 0.5, numbers)  # a map is taken to be positive somewhere
    return [
        name
        for name, members in zip(model.names, model.members, strict=True)
        if not any(_brings_back(rule, set(members), model, values) for rule in model.rules)
    ]
