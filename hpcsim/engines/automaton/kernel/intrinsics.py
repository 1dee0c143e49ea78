"""Machine operations that only the automaton uses. `shuffled` and `difference` need AVX2."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcsim.compiler.intrinsics import emit
from hpcsim.compiler.target import processor

HAS_SHUFFLE = "+avx2" in processor()[1]
SHUFFLED = 16  # the bytes of a table that one shuffle reads

_BYTES, _SHORTS = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)


def _lanes(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    order = list(map(int, order))
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _avx2(builder: Any, name: str, first: Any, second: Any) -> Any:
    kind = ir.FunctionType(_BYTES, [first.type, second.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.avx2.{name}")
    return builder.call(function, [first, second])


@intrinsic
def shuffled(_: Any, table: Any, indices: Any) -> Any:
    """`table[index % 16]` for each of 64 bytes, or 0 where the index is 128 or more."""

    def build(b: Any, x: Any, order: Any) -> Any:
        twice = _lanes(b, x, x, range(32))
        halves = (_lanes(b, order, order, half) for half in (range(32), range(32, 64)))
        left, right = (_avx2(b, "pshuf.b", twice, half) for half in halves)
        return _lanes(b, left, right, range(64))

    return emit(indices(table, indices), build)


@intrinsic
def difference(_: Any, low: Any, high: Any, shorts: Any) -> Any:
    """`256 * high + low - shorts` for 64 lanes, clipped to a signed byte."""

    def build(b: Any, x: Any, y: Any, z: Any) -> Any:
        # AVX2 unpacks and packs within each 128 bits, so the lanes are taken in that order.
        parts = []
        for order in np.arange(64).reshape(2, 2, 2, 8).swapaxes(1, 2).reshape(4, 16):
            joined = b.bitcast(_lanes(b, x, y, np.c_[order, order + 64].flat), _SHORTS)
            parts.append(b.sub(joined, _lanes(b, z, z, order)))
        return _lanes(
            b, _avx2(b, "packsswb", *parts[:2]), _avx2(b, "packsswb", *parts[2:]), range(64)
        )

    return emit(low(low, high, shorts), build)


@intrinsic
def align_stack(_: Any) -> Any:
    """Align the caller's stack, so that no vector that is spilled there straddles two pages.

    That happens in one process of thirty, and makes a step half as slow again.
    """

    def build(b: Any) -> None:
        with b.goto_entry_block():
            place = b.alloca(_BYTES)
        place.align = 64
        # An empty instruction takes its address, or LLVM would drop it.
        b.asm(ir.FunctionType(ir.VoidType(), [place.type]), "", "r", [place], side_effect=True)

    return emit(types.void(), build)
