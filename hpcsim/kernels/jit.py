"""The decorators that kernels are written with, and the one place that sets numba's flags.

A kernel works on bare pointers. It cannot allocate or raise, and no index is checked. There is no
`fastmath`, so vector and scalar code round alike.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from hpcsim.kernels.native import element_type

_FLAGS = {"error_model": "numpy", "_nrt": False}
_INNER = {**_FLAGS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

ENTRIES: dict[str, Any] = {}


def inline(function: Callable[..., Any]) -> Any:
    """A step of a kernel, copied into each caller."""
    return numba.njit(forceinline=True, **_INNER)(function)


def outline(function: Callable[..., Any]) -> Any:
    """A step that LLVM may leave as a call: a long one, or a rare one."""
    return numba.njit(**_INNER)(function)


def _numba_type(annotation: Any) -> Any:
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if hasattr(annotation, "_fields"):
        members = [_numba_type(kind) for kind in annotation.__annotations__.values()]
        return types.BaseTuple.from_types(members, annotation)
    return types.CPointer(numba.from_dtype(element_type(annotation)))


def _reader(layout: type) -> Any:
    """Reads what `Packed` wrote. Every member takes eight bytes, so the layouts agree."""
    result = _numba_type(layout)

    @intrinsic
    def read(typing_context: Any, address: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = builder.inttoptr(args[0], context.get_value_type(result).as_pointer())
            return builder.load(pointer)

        return result(types.int64), build

    return read


def entry(function: Callable[..., int]) -> Any:
    """Export a function whose arguments are annotated as named tuples, and which returns an int."""
    layouts = [arg.annotation for arg in inspect.signature(function).parameters.values()]
    scope = {f"read{index}": _reader(layout) for index, layout in enumerate(layouts)}
    scope["body"] = inline(function)
    names = ", ".join(f"a{index}" for index in range(len(layouts)))
    reads = ", ".join(f"read{index}(a{index})" for index in range(len(layouts)))
    exec(f"def {function.__name__}({names}): return body({reads})", scope)
    signature = types.int64(*[types.int64] * len(layouts))
    ENTRIES[function.__name__] = numba.cfunc(signature, **_FLAGS)(scope[function.__name__])
    return scope["body"]
