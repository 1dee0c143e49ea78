"""How a kernel reads the named tuples that `load.Packed` lays out."""

from typing import Any, get_args

import numba
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from hpcsim.compiler.layouts import WORDS, element_type, is_list, leaves
from hpcsim.compiler.pointers import Pointer, new_pointer

_I64 = ir.IntType(64)


class Fields(types.Type):
    """The address of a packed named tuple.

    Passing that address, and reading members where they are used, compiles several times faster
    than passing the tuple.
    """

    def __init__(self, layout: type) -> None:
        self.layout = layout
        super().__init__(f"{layout.__module__}.{layout.__name__}")


register_model(Fields)(models.OpaqueModel)


def _member_type(annotation: Any) -> Any:
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if hasattr(annotation, "_fields"):
        return Fields(annotation)
    if is_list(annotation):
        return Pointer(Fields(*get_args(annotation)))
    return Pointer(numba.from_dtype(element_type(annotation)))


@infer_getattr
class _Members(AttributeTemplate):
    key = Fields

    def generic_resolve(self, fields: Fields, name: str) -> Any:
        annotation = fields.layout.__annotations__.get(name)
        return None if annotation is None else _member_type(annotation)


@lower_getattr_generic(Fields)
def _read_member(context: Any, builder: Any, fields: Fields, address: Any, name: str) -> Any:
    kind = _member_type(fields.layout.__annotations__[name])
    first = WORDS * [leaf.partition(".")[0] for leaf, _ in leaves(fields.layout)].index(name)
    if isinstance(kind, Fields):
        return builder.gep(address, [_I64(8 * first)])

    def word(place: int, llvm_type: Any) -> Any:
        pointer = builder.bitcast(builder.gep(address, [_I64(8 * place)]), llvm_type.as_pointer())
        value = builder.load(pointer)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if not isinstance(kind, Pointer):
        return word(first, context.get_value_type(kind))
    start = word(first, context.get_data_type(kind.dtype).as_pointer())
    return new_pointer(builder, start, word(first + 1, _I64) if WORDS > 1 else None)
