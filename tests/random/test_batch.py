"""A batch of words is eight plain xoshiro256++ generators, seeded by Philox."""

import numpy as np
import pytest

from hpcsim.compiler.load import Packed, load_kernel
from tests.random.layout import Job
from tests.random.test_philox import draw

_WORD = 2**64


def rotated(word, bits):
    return (word << bits | word >> (64 - bits)) % _WORD


def xoshiro(state):
    while True:
        yield (rotated((state[0] + state[3]) % _WORD, 23) + state[0]) % _WORD
        shifted = (state[1] << 17) % _WORD
        for to, source in [(2, 0), (3, 1), (1, 2), (0, 3)]:
            state[to] ^= state[source]
        state[2] ^= shifted
        state[3] = rotated(state[3], 45)


def test_the_plain_generator_gives_the_published_numbers():
    """Those of the authors' C program, as the rand_xoshiro crate's tests list them."""
    words = xoshiro([1, 2, 3, 4])
    assert [next(words) for _ in range(3)] == [41943041, 58720359, 3588806011781223]


@pytest.mark.parametrize(("key", "number"), [(0, 0), (-5, 1), (2**62 + 3, 2**40)])
def test_a_batch_is_its_lanes_in_turn(key, number):
    job = Job(np.array([key, number]), 1024, np.zeros(1024, np.int64))
    load_kernel("tests.random.kernel").function("batch")(Packed(job))
    blocks = np.array([draw("block", [key, index, number])[:2] for index in range(16)])
    lanes = map(xoshiro, blocks.view(np.uint64).T.reshape(4, 8).T.tolist())
    expected = [[next(lane) for _ in range(128)] for lane in lanes]
    assert job.out.view(np.uint64).reshape(-1, 8).T.tolist() == expected
