"""Puts into words a fault that a kernel of either method has found."""

import math
from collections.abc import Sequence

import numpy as np

from hpcsim.engines.gates.layout import ABOVE_BOUND, BAD_VALUE
from hpcsim.engines.rates.layout import FAULTY
from hpcsim.engines.traits.faults import traits_in_words, value_fault
from hpcsim.errors import ModelError
from hpcsim.expressions.evaluate import evaluate
from hpcsim.expressions.tree import Term, is_count, terms
from hpcsim.limits import LARGEST_RATE
from hpcsim.process.families import Family
from hpcsim.process.process import Channel, Process
from hpcsim.spec.run import Run

_NEGATIVE = "Use max(0, ...) to cut it off, or for particles [model.growth], which may be negative."


def _listed(names: Sequence[str], counts: Sequence[float]) -> str:
    return ", ".join(f"{name} = {int(count)}" for name, count in zip(names, counts, strict=True))


def gate_fault(process: Process, blamed: int, where: str) -> ModelError:
    if blamed == ABOVE_BOUND:
        return ModelError(
            f"a rate is above the bound that hpcsim worked out for it, {where}. The run has "
            "stopped, since its law would be wrong. This is a fault in hpcsim, and not in the "
            "model: please report it with the run file. Writing the rates another way may avoid it."
        )
    one = process.gated_by(blamed)
    return ModelError(
        f'{one.key}: the rate "{one.text}" is negative, or no number, {where}. {_NEGATIVE}'
    )


def _bad_rate(channel: Channel, rate: float, where: str) -> ModelError:
    value = "" if channel.gate else f" ({rate:.6g})"  # a thinned channel has only its bound
    if channel.gate and not math.isfinite(rate):
        problem = "has no bound"
        remedy = "Look for a division by 0, or a log or root of less, or cap it with min(...)."
    elif rate < 0 and not channel.signed:
        problem, remedy = f"is negative{value}", _NEGATIVE
    else:
        problem = f"is {'too large' if math.isfinite(rate) else 'not finite'}{value}"
        remedy = (
            f"Keep it below {LARGEST_RATE:.0e}: look for a division by 0, or a log or root of less."
        )
    return ModelError(f'{channel.key}: the rate "{channel.text}" {problem} {where}. {remedy}')


def _worst(
    process: Process, place: tuple[int, ...], own: Sequence[float], near: Sequence[float]
) -> tuple[Channel | None, float]:
    """Return the channel whose rate is at fault on a site, or None, and that rate."""
    values = {**process.values, **{name: one.values[place] for name, one in process.maps.items()}}
    held = own if process.holds_counts else np.arange(len(near)) == own[0]

    def count(term: Term) -> float:
        return sum((own if is_count(term) else near)[species] for species in term.species)

    found: list[tuple[bool, float, float, Channel]] = []
    for one in process.channels:
        if all(held[species] >= one.needs.count(species) for species in one.needs):
            rate = float(evaluate(process.in_counts(one, one.rate), values, count))
            found.append(
                ((rate < 0 and not one.signed) or not math.isfinite(rate), abs(rate), rate, one)
            )
    invalid, size, rate, channel = max(found, key=lambda one: one[:2], default=(False, 0, 0, None))
    return channel if invalid or size >= FAULTY / 2**50 else None, rate


def explain(
    run: Run,
    process: Process,
    families: Sequence[Family] | None,
    time: float,
    site: int,
    details: Sequence[float],
) -> ModelError:
    """Return the error for a fault that a kernel found at this time and site.

    `details` holds `Gates.blamed`, and then the site's counts or state. Last comes all of
    `Spans.blamed`, if rules span sites, or else each species' count around the site.
    """
    place = tuple(int(index) for index in np.unravel_index(site, run.space.shape))
    where = f"at {process.space.name_of(place)} at time {time if time > 1e-150 else 0:.6g}"
    planes = len(process.species) if process.holds_counts else 1
    blamed, own, rest = int(details[0]), details[1 : 1 + planes], details[1 + planes :]
    if blamed > 0 or blamed == ABOVE_BOUND:
        return gate_fault(process, blamed, where)
    if blamed <= BAD_VALUE:
        return value_fault(process, blamed, rest[1], where)
    if not process.holds_counts:
        local = f"the state is {process.species[int(own[0])]}"
    elif max(own) <= run.max_count:
        local = _listed(process.species, own)
    else:
        return ModelError(
            f"run.max_count: the population exploded: {_listed(process.species, own)} {where}, "
            f"past the limit of {run.max_count:,} per site. Add crowding to the model, or raise "
            "run.max_count."
        )
    if families is not None:
        channel, rate = families[int(rest[0])].channel if rest[0] >= 0 else None, rest[1]
        local += traits_in_words(process, channel, rest[2:]) if channel else ""
    else:
        channel, rate = _worst(process, place, own, near := rest[: len(process.species)])
        if channel and not all(map(is_count, terms(channel.rate))):
            local += f", and the neighbourhood holds {_listed(process.species, near)}"
    if channel is None and run.method == "split":
        return ModelError(
            f"run.method: {where}, where {local}, events come too fast for the split method to "
            "keep them in order, given its clocks' resolution of about 1e-16 of the time. "
            'Use run.method = "serial", which has no such limit, or slow the fastest rate.'
        )
    if channel is None:
        return ModelError(
            f"model.rates: they are too large {where}, where {local}. Scale them down."
        )
    if families and process.has_patches and process.holds_counts and rate == math.inf:
        return ModelError(
            f"{channel.key}: under patch any patch may be the partner, so the rate "
            f'"{channel.text}" needs a bound over them, and none is found {where}. Give it one, '
            "with min(...)."
        )
    return _bad_rate(channel, rate, f"{where}, where {local}")
