"""Dotted keys: splitting them, and setting one in a document without changing the original."""

import re
from collections.abc import Mapping
from typing import Any

from hpcsim.spec import limits
from hpcsim.spec.problems import BadKey, dotted, shown
from hpcsim.spec.reactions import identity
from hpcsim.spec.schedule import ALTERNATIVES

KeyPath = tuple[str | int, ...]

_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^."'\[]+))(?:\[([0-9]{1,6})\])?\s*(?:\.|\Z)""")
_RULE_TABLES = (("model", "rates"), ("model", "probabilities"))


def split_key(key: str) -> KeyPath:
    """The path that `dotted` spells. All that follows "sweep." is one swept key."""
    if key.startswith("sweep."):
        inner = key.removeprefix("sweep.")
        quoted = re.fullmatch(r"""(["'])(.*)\1""", inner)
        return ("sweep", dotted(*split_key(quoted[2] if quoted else inner)))
    parts: list[str | int] = []
    at = 0
    while at < len(key) or not parts:
        match = _PART.match(key, at)
        if not match or len(parts) > limits.TABLE_DEPTH:
            raise BadKey(shown(key), "this is not a key. Write one as parameters.mu.")
        parts.append(match[1] or match[2] or (match[3] or "").strip())
        if match[4]:
            parts.append(int(match[4]) - 1)
        at = match.end()
    if parts == ["space", "neighborhood"]:
        return ("space", "neighbourhood")
    return tuple(parts)


def with_key(table: Any, path: KeyPath, value: Any, above: KeyPath = ()) -> Any:
    """A copy of `table` with `value` at `path`, and without the keys that this one replaces."""
    if not path:
        return value
    head, here = path[0], (*above, path[0])
    if isinstance(head, int):
        if not isinstance(table, list) or not 0 <= head < len(table):
            raise BadKey(dotted(*here), "there is no such entry. They are counted from 1.")
        return [*table[:head], with_key(table[head], path[1:], value, here), *table[head + 1 :]]
    if isinstance(table, list):
        raise BadKey(dotted(*above), f"this is a list. Name one entry, as {dotted(*above, 0)}.")
    old = table if isinstance(table, Mapping) else {}
    if above in _RULE_TABLES and head not in old:
        rule = identity(head)
        head = next((key for key in old if identity(key) == rule), head)
    new = {key: item for key, item in old.items() if not _replaces(above, head, key)}
    new[head] = with_key(old.get(head), path[1:], value, here)
    return new


def holds_one_form(path: KeyPath) -> bool:
    """Whether the table at `path` is one value, such as { poisson = 2 } or { file = "k.asc" }."""
    if path[:1] == ("initial",):
        return len(path) in (2, 4) and path[-1] != "region"
    return path == ("space", "habitat") or (len(path) == 2 and path[0] in ("parameters", "sweep"))


def _replaces(table: KeyPath, new: str, old: str) -> bool:
    if new == old:
        return False
    if table == ("output",):
        return any(new in keys and old in keys for keys in ALTERNATIVES)
    return holds_one_form(table)
