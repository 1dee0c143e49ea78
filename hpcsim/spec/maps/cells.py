"""The cells of a map: from text to numbers, and some rows at a time."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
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
# Spreadsheets translate their errors: #DIV/0! is #¡DIV/0! in Spanish, and #N/A is #NV in German.
_ERROR = re.compile(r"#[¡¿]?[\w/.]+[!?]|#\w/\w|#NV|ERR:\d+")


class Row(NamedTuple):
    line: int
    cells: list[str]


def blocks(shape: Sequence[int], cells: int = 2**20) -> Iterator[slice]:
    """Slices of about so many cells, of whole rows."""
    step = max(1, cells // max(1, math.prod(shape[1:])))
    return (slice(start, start + step) for start in range(0, shape[0], step))


def cell_value(cell: str) -> float | None:
    """The number in a cell, NaN for no data, or None for a label."""
    word = cell.strip().lower().replace("\u2212", "-").replace("\u2013", "-")
    if _NUMBER.fullmatch(word):
        return float(word.replace(",", "."))
    return _WORDS.get(word)


def is_number(cell: str) -> bool:
    return bool(cell.strip()) and cell_value(cell) is not None


def is_error(cell: str) -> bool:
    """Whether a spreadsheet wrote it, in place of a number that it could not work out."""
    word = cell.strip().replace("Err:", "ERR:")
    return word.isupper() and bool(_ERROR.fullmatch(word))


def is_label(cell: str) -> bool:
    return cell_value(cell) is None and any(map(str.isalpha, cell)) and not is_error(cell)


def counts_up(cells: Sequence[str], starts: Sequence[str] | None = ("0", "1")) -> bool:
    """Whether these read 0, 1, 2, ... or 1, 2, 3, ... With no `starts`, from any number."""
    if len(cells) < 2 or not re.fullmatch("|".join(starts or [r"\d{1,9}"]), cells[0].strip()):
        return False
    return all(cell.strip() == str(n) for n, cell in enumerate(cells, int(cells[0])))


def row_values(cells: Sequence[str], line: int) -> NDArray[np.float64]:
    if "_" not in "".join(cells):  # Python would read 1_0 as 10
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    values = [cell_value(cell) for cell in cells]
    if None in values:
        cell = cells[values.index(None)]
        if is_error(cell):
            raise InputError(
                f"line {line} has {shown(cell)}, which is a spreadsheet's error. Correct that "
                "cell, or write NA for no data."
            )
        raise InputError(
            f"line {line} has {shown(cell)}, which is not a number. "
            "Write plain numbers, without units or thousands separators, and NA for no data."
        )
    return np.array(values, dtype=np.float64)


def refuse_thousands(text: str, usual: str, unusual: str = "", table: Iterable[str] = ()) -> None:
    """Refuse cells, which spaces part in `text`, if a mark in them may not be a decimal mark.

    The `usual` decimal mark of such a file is trusted if every cell has it, and the `unusual` one
    is not. Either is trusted if some number in the whole `table`, such as 0,5, can only be decimal.
    """
    if "," in text and "." in text:
        raise InputError(
            "its numbers have both commas and points. Use one as the decimal mark, with no "
            "thousands separators."
        )
    for mark in (mark for mark in usual + unusual if mark in text):
        grouped = _grouped(text, mark)
        if len(grouped) < text.count(mark) or (mark == usual and len(grouped) >= len(text.split())):
            continue
        numbers = " ".join(
            word for line in table for word in line.split() if _NUMBER.fullmatch(word)
        )
        if len(_grouped(numbers, mark)) == numbers.count(mark):
            raise InputError(
                f"{shown(grouped[0])} may have a decimal mark or a thousands separator. Remove "
                f"the separators, or if it is a decimal, write {grouped[0]}0."
            )


def _grouped(text: str, mark: str) -> list[str]:
    return re.findall(rf"(?<![\d.,])[1-9]\d{{0,2}}[{mark}]\d{{3}}(?!\S)", text)
