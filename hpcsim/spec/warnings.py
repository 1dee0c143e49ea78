"""Warnings about a run that is valid, but is probably not what its author meant."""

from collections.abc import Iterator

from hpcsim.expressions.tree import terms
from hpcsim.spec.run import Run


def warnings_about(run: Run) -> Iterator[str]:
    model, space = run.model, run.space
    looks_around = any(term.kind != "count" for rule in model.rules for term in terms(rule.rate))
    if looks_around and run.approach == "lattice":
        width = 2 * space.radius + 1
        if space.boundary == "periodic" and min(space.shape) < width:
            yield (
                f"space.shape: a periodic side of {min(space.shape)} is shorter than the "
                f"neighbourhood ({width} across), which wraps and counts sites more than once."
            )
        if space.radius == 0 and model.kind != "particles":
            yield "space.radius: at 0 a site has no neighbours, so near(...) and frac(...) are 0."
    if model.kind == "particles" and all(rule.left for rule in model.rules):
        fills = (fill for region in run.initial for fill in region.fills.values())
        if all(fill == 0 for fill in fills):
            yield "initial: there are no individuals at the start, and no rule brings any in."
