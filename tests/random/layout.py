"""The argument of the tests' kernel."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Job(NamedTuple):
    words: NDArray[np.int64]
    count: int
    out: NDArray[np.int64]
