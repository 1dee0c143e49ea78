"""`philox` and `scramble`, for vectors."""

from typing import Any

from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import shift_right

_LOW = 0xFFFFFFFF


@inline
def _two_rounds(state: Any, key: int, number: int) -> Any:
    """Each half of a product meets a key, a round apart, so one operation brings in both."""
    a, b, c, d = state
    key_a, key_c = (key & _LOW) + number * 0x9E3779B9, shift_right(key, 32) + number * 0xBB67AE85
    right = (c & _LOW) * 0xCD9E8D57 ^ (key_a << 32 | key_a + 0x9E3779B9 & _LOW)
    left = (a & _LOW) * 0xD2511F53 ^ (key_c << 32 | key_c + 0xBB67AE85 & _LOW)
    a, b, c, d = (right >> 32) ^ b, right, (left >> 32) ^ d, left
    left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
    return (right >> 32) ^ b, right, (left >> 32) ^ d, left


@inline
def philox_lanes(key: int, first: Any, second: int) -> tuple[Any, Any]:
    """The rounds are written out, since LLVM would keep a loop, and make the keys anew in it."""
    state = first, first >> 32, first * 0 + second, first * 0 + shift_right(second, 32)
    state = _two_rounds(_two_rounds(_two_rounds(state, key, 0), key, 2), key, 4)
    a, b, c, d = _two_rounds(_two_rounds(state, key, 6), key, 8)
    return (a & _LOW) | (b << 32), (c & _LOW) | (d << 32)


@inline
def scramble_lanes(words: Any) -> Any:
    words = (words ^ words >> 30) * (0xBF58476D1CE4E5B9 - 2**64)
    words = (words ^ words >> 27) * (0x94D049BB133111EB - 2**64)
    return words ^ words >> 31
