"""How a kernel sees an array: as a bare pointer, or in a checked build as one with its bounds."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model

from hpcsim.compiler.target import CHECKED

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class _Bounded(types.CPointer):
    """An address, with the first byte of its array and the byte after the last."""


@register_model(_Bounded)
class _BoundedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Bounded) -> None:
        element = manager.lookup(kind.dtype).get_data_type()
        super().__init__(manager, kind, ir.LiteralStructType([element.as_pointer(), _I64, _I64]))


Pointer = _Bounded if CHECKED else types.CPointer


def new_pointer(builder: Any, start: Any, size: Any) -> Any:
    """A pointer to an array of `size` bytes."""
    if not CHECKED:
        return start
    first = builder.ptrtoint(start, _I64)
    return cgutils.make_anonymous_struct(builder, [start, first, builder.add(first, size)])


def bare(builder: Any, pointer: Any) -> Any:
    return builder.extract_value(pointer, 0) if CHECKED else pointer


def moved(builder: Any, pointer: Any, address: Any) -> Any:
    """A pointer to another `address` of the same array. Only its use is checked."""
    if not CHECKED:
        return address
    bounds = [builder.extract_value(pointer, place) for place in (1, 2)]
    return cgutils.make_anonymous_struct(builder, [address, *bounds])


def access(builder: Any, pointer: Any, index: Any, count: int = 1) -> Any:
    """The address of `count` elements from `index` on, which are about to be read or written."""
    address = builder.gep(bare(builder, pointer), [index])
    if CHECKED:
        low, high = (builder.extract_value(pointer, place) for place in (1, 2))
        start, end = (builder.ptrtoint(builder.gep(address, [_I64(n)]), _I64) for n in (0, count))
        before, after = (
            builder.icmp_unsigned("<", start, low),
            builder.icmp_unsigned(">", end, high),
        )
        with builder.if_then(builder.or_(before, after), likely=False):
            _abort(builder, builder.sub(start, low), builder.sub(high, low))
    return address


def _abort(builder: Any, place: Any, size: Any) -> None:
    module = builder.module
    text = f"index out of bounds in {module.name}: byte %lld of an array of %lld\n\0"
    name = module.get_unique_name("message")
    message = cgutils.global_constant(module, name, cgutils.make_bytearray(text.encode()))
    kind = ir.FunctionType(_I32, [_I32, cgutils.voidptr_t], var_arg=True)
    write = cgutils.get_or_insert_function(module, kind, "dprintf")
    builder.call(write, [_I32(2), builder.bitcast(message, cgutils.voidptr_t), place, size])
    stop = cgutils.get_or_insert_function(module, ir.FunctionType(ir.VoidType(), []), "abort")
    builder.call(stop, [])
    builder.unreachable()


@lower_builtin(operator.getitem, _Bounded, types.Integer)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(access(builder, *args))


@lower_builtin(operator.setitem, _Bounded, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> None:
    builder.store(args[2], access(builder, *args[:2]))
