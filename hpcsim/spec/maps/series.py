"""A parameter's values over time, from a table of two columns."""

import re

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.messages import shown
from hpcsim.spec.maps.cells import (
    USUAL_NO_DATA,
    Row,
    counts_up,
    is_label,
    refuse_thousands,
    row_values,
)
from hpcsim.spec.maps.table import split_rows

_FORM = "A series has two columns: the time, and the value that holds from then on."
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}|^\d{4}[-/]\d\d$|\d:\d\d"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b[-/ .]*\d"
    r"|\d[-/ .]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)",
    re.IGNORECASE,
)


def parse_series(text: str) -> NDArray[np.float64]:
    """[row, time or value]. A header, and the index that R or pandas puts first, are dropped."""
    rows = [row for row in split_rows(text) if "".join(row.cells).strip()]
    while rows and all(len(row.cells) > 2 and not row.cells[-1].strip() for row in rows):
        rows = [Row(row.line, row.cells[:-1]) for row in rows]
    header = rows[0].cells if rows and is_label(rows[0].cells[-1]) else []
    rows = rows[bool(header) :]
    if not rows:
        raise InputError(f"it holds no numbers. {_FORM}")
    for row in rows:
        if date := next((cell for cell in row.cells if _DATE.search(cell.strip())), None):
            raise InputError(
                f"line {row.line} has the date {shown(date.strip())}. Write times as numbers, in "
                "the model's unit of time and counted from the start of the run."
            )
    unnamed = len(header) == 2 or (len(header) == 3 and not header[0].strip())
    unnamed &= len(header) == 3 or "," not in text  # else the comma may be a decimal one
    three = all(len(row.cells) == 3 for row in rows)
    if unnamed and three and counts_up([row.cells[0] for row in rows]):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    for row in rows:
        if len(row.cells) != 2:
            raise InputError(
                f"line {row.line} has {len(row.cells)} {'cells' if row.cells[1:] else 'cell'}. "
                f"{_FORM} Decimal commas need semicolons between the cells."
            )
    for column in zip(*(row.cells for row in rows), strict=True):
        refuse_thousands(" ".join(column), ",." if ";" in text else ",")
    values = np.array([row_values(row.cells, row.line) for row in rows])
    if len(gaps := np.flatnonzero(~(np.isfinite(values) & (values != USUAL_NO_DATA)).all(axis=1))):
        raise InputError(
            f"line {rows[gaps[0]].line} has no data. Fill it in, or delete it, so that the value "
            "before it holds on."
        )
    return values
