"""CSV maps, as spreadsheets, R and pandas save them: one line per row, the northernmost first."""

import csv
import re
from collections.abc import Callable

import numpy as np

from hpcsim.errors import InputError
from hpcsim.spec.maps.cells import USUAL_NO_DATA, Row, refuse_thousands, row_values
from hpcsim.spec.maps.labels import without_labels
from hpcsim.spec.maps.place import Raster
from hpcsim.spec.maps.point_table import parse_points
from hpcsim.spec.maps.references import Source

_COMMENT = re.compile(r"\s*#(?![A-Z/]+0?[!?,;\t]|N/A|#+[,;\t])")  # but not #DIV/0! and its kin


def parse_table(text: str, source: Source, warn: Callable[[str], None]) -> Raster:
    """A single row or column gives a map with one side."""
    rows = _without_padding(split_rows(text), warn)
    if rows and (points := parse_points(rows, source, warn)):
        return points
    source.choose("grids", [""])
    rows = without_labels(rows)
    if not rows or not rows[0].cells:
        raise InputError("it holds no numbers.")
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, and line {rows[0].line} has "
                f"{len(rows[0].cells)}. Give every row the same number. Decimal commas need "
                "semicolons between the cells."
            )
    refuse_thousands(" ".join(" ".join(row.cells) for row in rows), ",." if ";" in text else ",")
    values = np.array([row_values(row.cells, row.line) for row in rows])
    values[values == USUAL_NO_DATA] = np.nan
    return Raster(values.ravel() if 1 in values.shape else values)


def split_rows(text: str) -> list[Row]:
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not _COMMENT.match(line)
    ]
    if lines and (declared := re.fullmatch(r'"?sep=([,;\t|])"?', lines[0][1])):
        separator, lines = declared[1], lines[1:]
    else:
        separator = _separator("\n".join(line[:10_000] for _, line in lines[:20]))
    rows = []
    for number, line in lines:
        if '"' not in line:
            cells = line.split() if separator == " " else line.split(separator)
        else:
            try:
                cells = next(
                    csv.reader(
                        [line.strip(" ")], delimiter=separator, skipinitialspace=True, strict=True
                    )
                )
            except csv.Error:
                raise InputError(f"line {number} has a stray quote, or a very long cell.") from None
        rows.append(Row(number, cells))
    return rows


def _separator(sample: str) -> str:
    sample = re.sub(r'"[^"\n]*"', "0", sample)
    for separator in ";|":
        if separator in sample:
            return separator
    if re.search(r"[^,\s] *\t+ *[^,\s]", sample):
        return "\t"
    # In "0,5 0,7" the commas are decimal. In "0, 5, 0, 7" they separate.
    last_line = sample.rpartition("\n")[2]
    return "," if "," in sample and not re.search(r"\d +[-+\d]", last_line) else " "


def _without_padding(rows: list[Row], warn: Callable[[str], None]) -> list[Row]:
    """Drop the empty rows and columns that a spreadsheet leaves below and right of a table.

    If cells elsewhere are empty too, then all of them are cells with no data.
    """
    height = max((n + 1 for n, row in enumerate(rows) if "".join(row.cells).strip()), default=0)
    kept = rows[:height]
    width = max((len(row.cells) for row in kept), default=0)
    while width and not any("".join(row.cells[width - 1 : width]).strip() for row in kept):
        width -= 1
    kept = [Row(row.line, row.cells[:width]) for row in kept]
    # The corner above an index column is empty in any case.
    gaps = any("" in row.cells[1 if n == 0 else 0 :] for n, row in enumerate(kept))
    if gaps or kept == rows:
        return rows
    warn("its empty last rows or columns are left out. If they are sites, write NA in them.")
    return kept
