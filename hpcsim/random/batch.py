"""Many random words at once, for a kernel that uses them in one sequence.

Philox seeds eight xoshiro256++ generators afresh for each batch. They cost a quarter as much as
Philox itself, and a batch is still a function of its key and its number alone.
"""

from typing import Any

import numpy as np

from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import scratch
from hpcsim.compiler.lanes import load_some, store
from hpcsim.random.philox import philox

_LANES = 8
_SEEDS = 4 * _LANES


@inline
def _rotated(words: Any, bits: int) -> Any:
    return (words << bits) | (words >> (64 - bits))


@outline
def fill_words(key: int, number: int, out: Any, count: int) -> None:
    """`count` is a multiple of 8. Asking for more leaves the first words as they are."""
    seeds = scratch(np.int64, _SEEDS)
    for index in range(_SEEDS // 2):
        seeds[index], seeds[_SEEDS // 2 + index] = philox(key, index, number)
    a, b = load_some(seeds, 0, _LANES), load_some(seeds, _LANES, _LANES)
    c, d = load_some(seeds, 2 * _LANES, _LANES), load_some(seeds, 3 * _LANES, _LANES)
    for place in range(0, count, _LANES):
        store(out, place, _rotated(a + d, 23) + a)
        c, d = c ^ a, d ^ b
        a, b, c, d = a ^ d, b ^ c, c ^ (b << 17), _rotated(d, 45)
