"""Says when a campaign would go clearly faster under the other method."""

from collections.abc import Iterator

from hpcsim.campaign.queue import SITES_PER_RANK
from hpcsim.messages import option
from hpcsim.spec.describe import counted
from hpcsim.spec.method import follows_means, quicker_alone
from hpcsim.store.plan import Plan

_BREAK_EVEN = 4  # ranks on one lattice; with fewer, one core is quicker by the serial method


def method_advice(
    plan: Plan, ranks: int, groups: int, asked: int | None = None, noun: str = "rank"
) -> Iterator[str]:
    """`groups` of the `ranks` each take one run at a time. `asked` is the ranks wanted for each."""
    study, runs = plan.study, len(plan.own_runs)
    if set(plan.methods) == {"serial"} and runs < ranks:
        largest = max(study.points.bases(), key=lambda run: run.space.sites)
        remedy = f"Add replicates, or ask for fewer {noun}s."
        if largest.approach == "lattice" and largest.space.sites >= 2 * SITES_PER_RANK:
            remedy = (
                f'Set run.method = "split" to share a lattice among {noun}s. On a small one, that '
                f"pays from about {_BREAK_EVEN} {noun}s."
            )
            remedy += " With mean(...), it needs run.refresh." * follows_means(largest)
        yield (
            f"{study.source}: the serial method gives each run one {noun}, so with "
            f"{counted(runs, 'run')}, {ranks - runs:,} of the {ranks:,} {noun}s stand idle. "
            f"{remedy}"
        )
    elif groups == ranks or runs >= ranks:
        for run in map(plan.point, plan.firsts):
            method = run.method
            if method and run.approach == "lattice" and (quicker := quicker_alone(run)) != method:
                yield (
                    f"{study.source}: these runs go by the {method} method. With a {noun} for "
                    f'each, a new campaign with run.method = "{quicker}" would be faster.'
                )
                break
    if (asked or 1) > 1 and groups == ranks > 1:
        yield (
            f"{study.source}: {option('ranks_per_run')} has no effect, as the serial method gives "
            f'each run one {noun}. {noun.title()}s share a lattice under run.method = "split".'
        )
