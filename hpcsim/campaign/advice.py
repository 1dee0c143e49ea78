"""Says when a campaign would go clearly faster under the other method."""

from collections.abc import Iterator

from hpcsim.campaign.queue import SITES_PER_RANK
from hpcsim.spec.describe import counted
from hpcsim.spec.method import choose_method
from hpcsim.store.plan import Plan

_BREAK_EVEN = 4  # ranks on one lattice; with fewer, one core is quicker by the serial method


def method_advice(plan: Plan, ranks: int, groups: int) -> Iterator[str]:
    """`groups` of the `ranks` each take one run at a time."""
    study, runs = plan.study, len(plan.own_runs)
    if set(plan.methods) == {"serial"} and runs < ranks:
        largest = max(study.points, key=lambda run: run.space.sites)
        remedy = "Add replicates, or ask for fewer ranks."
        if largest.approach == "lattice" and largest.space.sites >= 2 * SITES_PER_RANK:
            remedy = (
                'Set run.method = "split" to share a lattice among ranks. On a small one, that '
                f"pays from about {_BREAK_EVEN} ranks."
            )
        yield (
            f"{study.source}: the serial method gives each run one rank, so with "
            f"{counted(runs, 'run')}, {ranks - runs:,} of the {ranks:,} ranks stand idle. {remedy}"
        )
    if "split" in plan.methods and (groups == ranks or runs >= ranks):
        points = zip(study.points, plan.methods, strict=True)
        if any(
            method == "split" and choose_method(run, "auto") == "serial" for run, method in points
        ):
            yield (
                f"{study.source}: these runs go by the split method, though each could have a rank "
                'to itself. A new campaign with run.method = "serial" would be faster.'
            )
