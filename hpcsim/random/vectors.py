"""`philox` and `scramble`, for vectors."""

from typing import Any

from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import shift_right

_LOW = 0xFFFFFFFF


@inline
def philox_lanes(key: int, first: Any, second: int) -> tuple[Any, Any]:
    a, b, c, d = first, first >> 32, first * 0 + second, first * 0 + shift_right(second, 32)
    key_a, key_c = key & _LOW, shift_right(key, 32)
    for _ in range(10):
        left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b = (right >> 32) ^ (b ^ key_a), right
        c, d = (left >> 32) ^ (d ^ key_c), left
        key_a += 0x9E3779B9
        key_c += 0xBB67AE85
    return (a & _LOW) | (b << 32), (c & _LOW) | (d << 32)


@inline
def scramble_lanes(words: Any) -> Any:
    words = (words ^ words >> 30) * (0xBF58476D1CE4E5B9 - 2**64)
    words = (words ^ words >> 27) * (0x94D049BB133111EB - 2**64)
    return words ^ words >> 31
