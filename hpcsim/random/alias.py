"""Alias tables, which pick one of many unequal outcomes in a single step."""

import numpy as np
from numpy.typing import NDArray


def alias_table(weights: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Pick i uniformly. Keep it with the first array's chance, or else take the second's entry."""
    cuts = (weights * (len(weights) / weights.sum())).tolist()
    others = list(range(len(cuts)))
    small, large = [i for i in others if cuts[i] < 1], [i for i in others if cuts[i] >= 1]
    while small and large:
        short, donor = small.pop(), large.pop()
        others[short] = donor
        cuts[donor] -= 1 - cuts[short]
        (small if cuts[donor] < 1 else large).append(donor)
    return np.minimum(cuts, 1.0), np.array(others, np.intp)
