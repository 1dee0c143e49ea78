"""How lifetime grows with size: as an exponential, a power or a logarithm."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hpcsim.stats.estimate import Array, Estimate, Undetermined, with_error
from hpcsim.stats.fits import FEWEST_SIZES, chi2_pvalue

FORMULAS = {
    "exponential": "log T = a + b N",
    "power": "log T = a + b log N",
    "logarithm": "T = a + b log N",
}
DECISIVE = 6.0  # a lead in chi-square, which is a likelihood ratio of 20


class Law(NamedTuple):
    name: str
    a: float
    b: Estimate
    chi_square: float
    p_value: float


def lifetime_by(name: str, a: float, b: float, sizes: Array) -> Array:
    line = a + b * (sizes if name == "exponential" else np.log(sizes))
    return line if name == "logarithm" else np.exp(line)


def fit_laws(sizes: Array, means: Array, covariance: Array) -> list[Law]:
    """The three laws by generalised least squares, the best first."""
    if len(np.unique(sizes)) < FEWEST_SIZES:
        raise Undetermined(
            f"telling an exponential from a power or a logarithm needs lifetimes at "
            f"{FEWEST_SIZES} sizes or more, and there are {len(np.unique(sizes))}"
        )
    if sizes.min() <= 0 or means.min() <= 0:
        raise Undetermined("sizes and lifetimes must be above 0")
    try:
        root = linalg.cholesky(covariance / np.outer(means, means), lower=True)
    except linalg.LinAlgError:
        raise Undetermined("there are too few replicates to weigh the sizes") from None

    laws = []
    for name in FORMULAS:
        design = np.c_[np.ones(len(sizes)), sizes if name == "exponential" else np.log(sizes)]
        target = np.log(means)
        if name == "logarithm":  # in relative errors, like the other two
            design, target = design / means[:, None], np.ones(len(sizes))
        design, target = (linalg.solve_triangular(root, m, lower=True) for m in (design, target))
        solver = np.linalg.pinv(design)
        a, b = solver @ target
        misfit = float(np.sum((target - design @ (a, b)) ** 2))
        slope = with_error(b, float(np.linalg.norm(solver[1])))
        laws.append(Law(name, float(a), slope, misfit, chi2_pvalue(misfit, len(sizes) - 2)))
    return sorted(laws, key=lambda law: law.chi_square)


def choose_law(laws: list[Law]) -> Law:
    """The law that the data single out."""
    best, second = laws[:2]
    if best.b.low <= 0:
        raise Undetermined("lifetime does not grow with size, within its errors")
    if best.p_value < 0.001:
        raise Undetermined(
            f"none of the three laws fits all the sizes (the {best.name} comes closest); "
            "the smallest may be too small"
        )
    if second.chi_square - best.chi_square < DECISIVE:
        raise Undetermined(
            f"the {best.name} and the {second.name} fit about equally well; "
            "add larger sizes or more replicates"
        )
    return best
