"""Calls compiled kernels. Nothing here imports numba, so a cached model starts quickly."""

import ctypes
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from hpcsim.compiler.cache import machine_code
from hpcsim.compiler.layouts import WORDS, is_list, leaves
from hpcsim.compiler.target import target_machine
from hpcsim.parallel.team import ALONE, Team


def _flatten(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, tuple):
            yield from _flatten(value)
        else:
            yield value


class Packed:
    """A named tuple of ints, floats, arrays and such tuples, laid out for a kernel to read.

    The kernel sees each array as a bare pointer to its first element.
    """

    def __init__(self, values: tuple[Any, ...]) -> None:
        members = leaves(type(values))
        self._as_parameter_ = (ctypes.c_int64 * (WORDS * len(members)))()
        memory = memoryview(self._as_parameter_).cast("B")
        self._words, self._floats = memory.cast("Q"), memory.cast("d")
        self._slots = {name: (WORDS * index, kind) for index, (name, kind) in enumerate(members)}
        self._arrays: dict[str, Any] = {}  # keeps them alive
        self.set(**dict(zip(self._slots, _flatten(values), strict=True)))

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            place, kind = self._slots[name]
            if kind is int:
                self._words[place] = int(value) & 0xFFFFFFFFFFFFFFFF
            elif kind is float:
                self._floats[place] = value
            elif is_list(kind):
                addresses = np.array(
                    [ctypes.addressof(item._as_parameter_) for item in value], "u8"
                )
                self._point(name, addresses, value)
            elif value.dtype == kind and value.flags.c_contiguous:
                self._point(name, value)
            else:
                raise TypeError(f"{name} must be a contiguous array of {kind}")

    def _point(self, name: str, array: Any, *owners: Any) -> None:
        place = self._slots[name][0]
        self._arrays[name], self._words[place] = (array, owners), array.ctypes.data
        if WORDS > 1:
            self._words[place + 1] = array.nbytes


class Kernel:
    """The `@entry` functions of one kernel module."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        address = self._engine.get_function_address(f"hpcsim_{name}")
        if not address:
            raise LookupError(f"the kernel has no entry {name}")
        return address

    def function(self, name: str) -> Callable[..., int]:
        """The entry of that name. Call it with one `Packed` per argument."""
        return ctypes.CFUNCTYPE(ctypes.c_int64)(self.address(name))


_loaded: dict[tuple[str, str], Kernel] = {}


def is_loaded(module: str, source: str) -> bool:
    return (module, source) in _loaded


def load_kernel(module: str, source: str = "", team: Team = ALONE) -> Kernel:
    """Load the kernel in `module`, compiled with `source` as `hpcsim.compiler.generated`.

    Collective: one rank compiles, or reads the cache, for all ranks with its processor.
    """
    if team.any((module, source) not in _loaded):
        code = machine_code(module, source, team)
        if (module, source) not in _loaded:  # engines may still be calling the first
            _loaded[module, source] = Kernel(code)
    return _loaded[module, source]
