"""The decorators that kernels are written with, and the one place that sets numba's flags.

A kernel works on bare pointers. It cannot allocate or raise, and no index is checked. There is no
`fastmath`, so vector and scalar code round alike.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from hpcsim.compiler.load import element_type, leaves

_FLAGS = {"error_model": "numpy", "_nrt": False}
_INNER = {**_FLAGS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

ENTRIES: dict[str, Any] = {}


def _compiled(function: Callable[..., Any], **flags: bool) -> Any:
    step = numba.njit(**_INNER, **flags)(function)
    typed = step.get_call_template
    # Numba would compile the step again for each constant that it is called with.
    step.get_call_template = lambda args, named: typed(tuple(map(types.unliteral, args)), named)
    return step


def inline(function: Callable[..., Any]) -> Any:
    """A step of a kernel, copied into each caller."""
    return _compiled(function, forceinline=True)


def outline(function: Callable[..., Any]) -> Any:
    """A step that stays a call: a loop that needs the registers, or a rare step."""
    return _compiled(function, forceinline=False)


class _Fields(types.Type):
    """The address of what `Packed` wrote: a named tuple, each of whose leaves takes one word.

    Passing that address, and reading members where they are used, compiles several times faster
    than passing the tuple.
    """

    def __init__(self, layout: type) -> None:
        self.layout = layout
        super().__init__(f"{layout.__module__}.{layout.__name__}")


register_model(_Fields)(models.OpaqueModel)


def _member_type(annotation: Any) -> Any:
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if hasattr(annotation, "_fields"):
        return _Fields(annotation)
    return types.CPointer(numba.from_dtype(element_type(annotation)))


@infer_getattr
class _Members(AttributeTemplate):
    key = _Fields

    def generic_resolve(self, fields: _Fields, name: str) -> Any:
        annotation = fields.layout.__annotations__.get(name)
        return None if annotation is None else _member_type(annotation)


@lower_getattr_generic(_Fields)
def _read_member(context: Any, builder: Any, fields: _Fields, address: Any, name: str) -> Any:
    kind = _member_type(fields.layout.__annotations__[name])
    word = [leaf.partition(".")[0] for leaf, _ in leaves(fields.layout)].index(name)
    address = builder.gep(address, [ir.IntType(64)(8 * word)])
    if isinstance(kind, _Fields):
        return address
    value = builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def entry(function: Callable[..., int]) -> Any:
    """Export a function whose arguments are annotated as named tuples, and which returns an int."""
    layouts = [arg.annotation for arg in inspect.signature(function).parameters.values()]
    signature = types.int64(*map(_Fields, layouts))
    ENTRIES[function.__name__] = numba.cfunc(signature, **_FLAGS)(function)
    return inline(function)
