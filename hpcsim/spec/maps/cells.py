"""The cells of a map: from text to numbers, and some rows at a time."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.messages import shown

#: ESRI's default, which is also what such a grid leaves behind when it is saved as a table.
USUAL_NO_DATA = -9999.0

_NO_DATA = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nodata", "*", "1.#qnan"}
_WORDS = dict.fromkeys(_NO_DATA, np.nan) | {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?(([0-9]++[.,]?[0-9]*+|[.,][0-9]++)(e[-+]?[0-9]++)?|inf)")


class Row(NamedTuple):
    line: int
    cells: list[str]


def blocks(shape: Sequence[int], cells: int = 2**20) -> Iterator[slice]:
    """Slices of about so many cells, so that a memory-mapped map is never copied whole."""
    step = max(1, cells // max(1, math.prod(shape[1:])))
    return (slice(start, start + step) for start in range(0, shape[0], step))


def cell_value(cell: str) -> float | None:
    """The number in a cell, NaN for no data, or None for a label."""
    word = cell.strip().lower().replace("\u2212", "-").replace("\u2013", "-")
    if _NUMBER.fullmatch(word):
        return float(word.replace(",", "."))
    return _WORDS.get(word)


def is_label(cell: str) -> bool:
    return cell_value(cell) is None and any(char.isalpha() for char in cell)


def counts_up(cells: Sequence[str], starts: Sequence[str] | None = ("0", "1")) -> bool:
    """Whether these read 0, 1, 2, ... or 1, 2, 3, ... With no `starts`, from any number."""
    if len(cells) < 2 or not re.fullmatch("|".join(starts or [r"\d{1,9}"]), cells[0].strip()):
        return False
    return all(cell.strip() == str(n) for n, cell in enumerate(cells, int(cells[0])))


def numbers_in(rows: Sequence[Row], column: int) -> NDArray[np.float64]:
    cells = [row.cells[column] for row in rows]
    refuse_thousands(" ".join(cells))
    try:
        values = row_values(cells, 0)
    except InputError:  # again, to name the line
        values = np.concatenate([row_values([row.cells[column]], row.line) for row in rows])
    return np.where(values == USUAL_NO_DATA, np.nan, values)


def row_values(cells: Sequence[str], line: int) -> NDArray[np.float64]:
    if "_" not in "".join(cells):  # Python would read 1_0 as 10
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    values = [cell_value(cell) for cell in cells]
    if None in values:
        raise InputError(
            f"line {line} has {shown(cells[values.index(None)])}, which is not a number. "
            "Write plain numbers, without units or thousands separators, and NA for no data."
        )
    return np.array(values, dtype=np.float64)


def refuse_thousands(text: str, marks: str = ",") -> None:
    """Refuse cells, which spaces part in `text`, if one of `marks` may not be a decimal mark."""
    if "," in text and "." in text:
        raise InputError(
            "its numbers have both commas and points. Use one as the decimal mark, with no "
            "thousands separators."
        )
    for mark in (mark for mark in marks if mark in text):
        grouped = re.findall(rf"(?<![\d.,])[1-9]\d{{0,2}}[{mark}]\d{{3}}(?!\S)", text)
        if len(grouped) == text.count(mark) < len(text.split()):
            raise InputError(
                f"{shown(grouped[0])} may have a decimal mark or a thousands separator. Remove "
                f"the separators, or if it is a decimal, write {grouped[0]}0."
            )
