"""Vectors of unsigned integers for kernels, as portable LLVM.

LLVM's own vectoriser keeps to narrow registers and does not gather from a table, which costs an
automaton two thirds of its speed. These vectors take the usual operators, with another vector or
with a plain number. Arithmetic wraps, and a comparison gives a vector of flags.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 64  # lanes in a vector that is loaded; its flags fill one word

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    def __init__(self, bits: int, count: int = WIDTH) -> None:
        self.bits, self.count = bits, count
        self.llvm = ir.VectorType(ir.IntType(bits), count)
        super().__init__(name=f"Lanes{count}x{bits}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.llvm)


def _emit(signature: Any, build: Callable[..., Any]) -> Any:
    return signature, lambda context, builder, _, args: build(builder, *args)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(order))(list(order)))


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    """A vector as it is, or a number copied to every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    wider = value.type.width < vector.element.width
    number = (builder.zext if wider else builder.trunc)(value, vector.element)
    first = builder.insert_element(vector(ir.Undefined), number, _I32(0))
    return _shuffle(builder, first, first, [0] * vector.count)


def _define(function: Any, instruction: str) -> None:
    compares = not instruction[0].isalpha()

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(b: Any, x: Any, y: Any) -> Any:
            y = _spread(b, y, x.type)
            return b.icmp_unsigned(instruction, x, y) if compares else getattr(b, instruction)(x, y)

        result = Lanes(1, left.count) if compares else left
        return _emit(result(left, types.unliteral(right)), build)

    @overload(function, jit_options={"forceinline": True, "_nrt": False})
    def implement(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if isinstance(left, Lanes) else None


for _function, _instruction in {
    operator.add: "add",
    operator.mul: "mul",
    operator.and_: "and_",
    operator.or_: "or_",
    operator.xor: "xor",
    operator.lshift: "shl",
    operator.rshift: "lshr",
    operator.eq: "==",
    operator.lt: "<",
}.items():
    _define(_function, _instruction)


def _address(builder: Any, pointer: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    kind = Lanes(pointer.dtype.bitwidth)
    signature = kind(pointer, types.int64)
    return _emit(signature, lambda b, p, i: b.load(_address(b, p, i, kind.llvm), align=1))


@intrinsic
def store(_: Any, pointer: Any, index: Any, lanes: Any) -> Any:
    def build(b: Any, p: Any, i: Any, x: Any) -> None:
        b.store(x, _address(b, p, i, x.type), align=1)

    return _emit(types.void(pointer, types.int64, lanes), build)


@intrinsic
def filled(_: Any, value: Any, element: Any) -> Any:
    """`value` in every lane, as a type such as `np.uint16`."""
    kind = Lanes(element.instance_type.bitwidth)
    return _emit(kind(types.int64, element), lambda b, x, _: _spread(b, x, kind.llvm))


@intrinsic
def widen(_: Any, lanes: Any, element: Any) -> Any:
    kind = Lanes(element.instance_type.bitwidth, lanes.count)
    return _emit(kind(lanes, element), lambda b, x, _: b.zext(x, kind.llvm))


@intrinsic
def where(_: Any, flags: Any, yes: Any, no: Any) -> Any:
    """`yes` may be a plain number."""
    signature = no(flags, types.unliteral(yes), no)
    return _emit(signature, lambda b, f, x, y: b.select(f, _spread(b, x, y.type), y))


@intrinsic
def to_word(_: Any, flags: Any) -> Any:
    """Lane i becomes bit i."""
    return _emit(types.int64(Lanes(1)), lambda b, f: b.bitcast(f, _I64))


@intrinsic
def to_flags(_: Any, word: Any) -> Any:
    return _emit(Lanes(1)(types.int64), lambda b, x: b.bitcast(x, Lanes(1).llvm))


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return _emit(types.int64(types.int64), lambda b, x: b.ctpop(x))


@intrinsic
def counting(_: Any) -> Any:
    """The words 0 to 7: with two such vectors there are 16 bits for each of `WIDTH` lanes."""
    kind = Lanes(64, 8)
    return _emit(kind(), lambda b: kind.llvm(list(range(8))))


@intrinsic
def quarters(_: Any, first: Any, second: Any) -> Any:
    """Two vectors of words, end to end, cut into 16-bit lanes."""

    def build(b: Any, x: Any, y: Any) -> Any:
        return b.bitcast(_shuffle(b, x, y, range(16)), Lanes(16).llvm)

    return _emit(Lanes(16)(first, second), build)


class _Addresses(ir.Instruction):
    """A `getelementptr` with a vector of indices, which llvmlite's builder does not offer."""

    def __init__(self, builder: Any, base: Any, places: Any) -> None:
        kind = ir.VectorType(base.type, places.type.count)
        super().__init__(builder.block, kind, "getelementptr", [base, places])
        builder._insert(self)

    def descr(self, text: list[str]) -> None:
        operands = (f"{value.type} {value.get_reference()}" for value in self.operands)
        text.append(f"getelementptr i64, {', '.join(operands)}\n")


@intrinsic
def gather_quarters(context: Any, table: Any, index: Any) -> Any:
    """The four 16-bit parts of the word `table[index]`, lowest first, for 16-bit indices."""
    result = types.UniTuple(Lanes(16), 4)
    half = WIDTH // 2
    words, pairs, flags = Lanes(64, half).llvm, Lanes(32, half).llvm, Lanes(1, half).llvm

    def gather(b: Any, base: Any, places: Any) -> tuple[Any, Any]:
        addresses = _Addresses(b, base, places)
        kind = ir.FunctionType(words, [addresses.type, _I32, flags, words])
        name = f"llvm.masked.gather.v{half}i64.v{half}p0"
        function = cgutils.get_or_insert_function(b.module, kind, name)
        found = b.call(function, [addresses, _I32(8), flags([1] * half), words(ir.Undefined)])
        found = b.bitcast(found, Lanes(32).llvm)
        low, high = (_shuffle(b, found, found, range(part, WIDTH, 2)) for part in (0, 1))
        return low, high

    def build(b: Any, base: Any, places: Any) -> Any:
        # Even and odd lanes go separately, so that shifts can do the work of 16-bit shuffles.
        mask, rest, shift = (pairs([n] * half) for n in (0xFFFF, 0xFFFF0000, 16))
        places = b.bitcast(places, pairs)
        even, odd = gather(b, base, b.and_(places, mask)), gather(b, base, b.lshr(places, shift))
        parts = []
        for x, y in zip(even, odd, strict=True):
            parts.append(b.or_(b.and_(x, mask), b.shl(y, shift)))
            parts.append(b.or_(b.lshr(x, shift), b.and_(y, rest)))
        return cgutils.pack_array(b, [b.bitcast(part, Lanes(16).llvm) for part in parts])

    return _emit(result(table, index), build)
