"""The random numbers, against published vectors and the library's logarithm."""

import numpy as np
import pytest

from hpcsim.compiler.load import Packed, load_kernel
from tests.random.layout import Job


def words(*halves):
    """Pairs of 32-bit numbers, low half first, as signed words."""
    return np.array(halves, np.uint32).view(np.int64).tolist()


def draw(entry, given):
    """What the test kernel makes of some words."""
    job = Job(np.array(given, np.int64), len(given), np.zeros(2 * len(given), np.int64))
    load_kernel("tests.random.kernel").function(entry)(Packed(job))
    return job.out


# The known-answer vectors of the generator's authors.
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_the_published_numbers(counter, key, expected):
    assert draw("block", words(*key, *counter))[:2].tolist() == words(*expected)


def test_waits_are_the_logarithm_of_a_number_inside_the_unit_interval():
    bits = np.random.default_rng(0).integers(-(2**63), 2**63, 20_000)
    bits = np.concatenate([bits, bits >> (np.arange(len(bits)) % 64), [0, -1]])
    chance, wait = draw("waits", bits).view(float).reshape(-1, 2).T
    assert chance.min() > 0 and chance.max() < 1
    np.testing.assert_allclose(chance, bits.view(np.uint64) / 2.0**64, rtol=0, atol=2.0**-52)
    np.testing.assert_allclose(wait, -np.log(chance), rtol=2e-15)
