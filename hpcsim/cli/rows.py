"""Flat tables from the nested rows of an analysis."""

from collections.abc import Iterator

from hpcsim.analyses.points import Row, swept


def flat(row: Row) -> Row:
    return {k: v for k, v in row.items() if not isinstance(v, dict) and not getattr(v, "ndim", 0)}


def only(row: Row, *keys: str) -> Row:
    return {key: row[key] for key in keys}


def long(row: Row, columns: Row, *kept: str) -> Iterator[Row]:
    """A row for each entry of the arrays in `columns`."""
    head = {"point": row["point"], **swept(row), **{key: row[key] for key in kept}}
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield head | dict(zip(columns, values, strict=True))
