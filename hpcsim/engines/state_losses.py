"""For the kernels that keep the time of each state's last loss: those of its groups."""

import math
from typing import Any

from hpcsim.compiler.decorators import inline
from hpcsim.engines.ensemble_layout import Ensemble


@inline
def note_losses(runs: Ensemble, run: int, now: Any, states: int) -> None:
    """Fill in a finished run's losses, as `state_rules.extinction_times` would."""
    for name in range(now.names):
        total, last = 0, 0.0
        for state in range(states):
            if now.members[name * states + state]:
                total, last = total + now.totals[state], max(last, now.last_loss[state])
        runs.first_loss[run * now.names + name] = now.first_loss[name]
        runs.last_loss[run * now.names + name] = math.nan if total else last
