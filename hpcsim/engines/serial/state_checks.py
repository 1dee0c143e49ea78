"""Tries for rules that span sites, where the states of two sites do not settle the rate.

The rate may read the sites around, or the rule may need a longer line, of which two sites at most
change. The try is proposed at a bound, and a generated check accepts it with chance rate / bound.
"""

from collections.abc import Iterator

from hpcsim.engines.codegen import function_source
from hpcsim.engines.spans.code import Code
from hpcsim.engines.spans.tables import Tables
from hpcsim.expressions.algebra import ONE
from hpcsim.expressions.source import indented
from hpcsim.expressions.tree import Step, walk
from hpcsim.process.bounds import Bounds
from hpcsim.process.families import Action, Family
from hpcsim.process.pairs import Offsets, Part, parts_of
from hpcsim.process.process import Misfit, Process

_MOST_CHECKS = 32


class Checks:
    def __init__(self, process: Process, offsets: Offsets) -> None:
        self._process, self._offsets = process, offsets
        #: Each check's family, action, the site that is the try's partner, and the factor's bound.
        self.found: list[tuple[Family, Action, int, float]] = []

    def parts(self, family: Family) -> Iterator[Part]:
        channel, bounds = family.channel, Bounds(self._process)
        if not family.sound or (bound := bounds.useful(channel, family.factor)) is None:
            raise Misfit.of(channel, "has no close bound")
        if any(isinstance(node, Step) for node in walk(family.factor)):
            raise Misfit.of(channel, "mixes dx, dy or dz with counts")
        changed = [
            [far for far, site in enumerate(action.sites) if far and site.needs != site.leaves]
            for action in family.actions
        ]
        if max(map(len, changed)) > 1:
            raise Misfit.of(channel, "changes more than one site besides the first")
        if len(self.found) + len(changed) > _MOST_CHECKS:
            raise Misfit(f"over {_MOST_CHECKS} rules read more than the states of two sites")
        far = [max(one, default=1) for one in changed]
        parts = parts_of(family, self._offsets, ONE, far)
        for action, end, part in zip(family.actions, far, parts, strict=True):
            self.found.append((family, action, end, bound))
            yield part._replace(check=len(self.found), weight=part.weight * bound)

    def source(self, tables: Tables) -> str:
        """Write `passes(w, number, site, offset to the partner, chance)`. Checks count from 1."""
        lines = []
        for number, (family, action, far, bound) in enumerate(self.found, start=1):
            code, holds = Code(self._process, family.channel, tables, lazy=True), []
            for end, site in enumerate(action.sites[1:], start=1):
                code.lines.append(f"s{end} = int(w.geometry.home[s{end - 1} + offset // {far}])")
                holds.append(f"(state_at(w, s{end}) == {site.needs[0]})")
            most = f"w.p[{tables.inputs.table([bound])}]"
            rate = code.let(f"select({' & '.join(holds)}, {code.value(family.factor)}, 0.0)")
            # A constant is its own bound.
            within = f"is_within(w.gates, {rate}, {most}) & " * (
                not tables.inputs.is_constant(family.factor)
            )
            code.lines.append(f"return {within}(chance * {most} < {rate})")
            lines += [f"if number == {number}:", *indented(code.lines)]
        return function_source("passes(w, number, s0, offset, chance)", [*lines, "return False"])
