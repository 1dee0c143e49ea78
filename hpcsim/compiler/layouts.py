"""Where each member of a named tuple lies in the memory that a kernel is given."""

from collections.abc import Sequence
from functools import cache
from typing import Any, get_args, get_origin

import numpy as np

from hpcsim.compiler.target import CHECKED

WORDS = 1 + CHECKED  # for each leaf; a checked build keeps an array's size after its address


@cache
def element_type(annotation: Any) -> np.dtype[Any]:
    """The dtype in an annotation such as `NDArray[np.int32]`."""
    inner = get_args(annotation)[-1]
    return np.dtype(get_args(inner)[0] if get_args(inner) else inner)


@cache
def is_list(annotation: Any) -> bool:
    """Whether the annotation is `Sequence[Layout]`, whose value is a list of `Packed`."""
    return get_origin(annotation) is Sequence


@cache
def leaves(layout: type) -> tuple[tuple[str, Any], ...]:
    """The name and type of each number and array of a packed named tuple."""
    found: list[tuple[str, Any]] = []
    for name, kind in layout.__annotations__.items():
        if kind in (int, float) or is_list(kind):
            found.append((name, kind))
        elif hasattr(kind, "_fields"):
            found.extend((f"{name}.{leaf}", inner) for leaf, inner in leaves(kind))
        else:
            found.append((name, element_type(kind)))
    return tuple(found)


def blank(layout: Any) -> Any:
    """A named tuple of numbers, arrays and such tuples, all of them 0."""

    def zero(kind: Any) -> Any:
        if kind in (int, float):
            return 0
        if is_list(kind):
            return []
        return blank(kind) if hasattr(kind, "_fields") else np.zeros(1, element_type(kind))

    return layout(*map(zero, layout.__annotations__.values()))


def bytes_in(tables: Any) -> int:
    """Return the size of an array, or of all those in nested tuples and lists."""
    return (
        sum(map(bytes_in, tables))
        if isinstance(tables, tuple | list)
        else getattr(tables, "nbytes", 0)
    )
