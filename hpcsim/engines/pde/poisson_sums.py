"""The counts and weights of a Poisson sum, for the PDE's kernel."""

import math
from typing import Any

from hpcsim.compiler.decorators import outline
from hpcsim.compiler.intrinsics import offset, select
from hpcsim.engines.pde.layout import NODES

_TAIL = 1e-11  # the weight, relative to the total, at which a Poisson sum ends


@outline
def poisson_nodes(mean: float, smooth: bool, counts: Any) -> int:
    """Write counts, and NODES further on their weights. Returns how many there are."""
    weights = offset(counts, NODES)
    if not 0.0 < mean < 1e9:
        counts[0], weights[0] = 0.0, select(mean == 0.0, 1.0, math.nan)
        return 1
    deviation = math.sqrt(mean)
    # On a smooth function, three counts per standard deviation are as good as all of them.
    stride = max(1, int(deviation / 3)) if smooth else 1 + int(20 * deviation / NODES)
    count, weight, total = float(int(max(0.0, mean - 7.5 * deviation))), 1.0, 0.0
    found = 0
    # The first few counts are always kept: at a tiny mean, they may be all that is not 0.
    while found < NODES and (found < 5 or weight > _TAIL * total):
        counts[found], weights[found] = count, weight
        total += weight
        found += 1
        for _ in range(stride):
            count += 1.0
            weight *= mean / count
    for node in range(found):
        weights[node] /= total
    return found
