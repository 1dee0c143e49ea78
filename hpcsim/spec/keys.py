"""Dotted keys: splitting them, and setting them in a document without changing the original."""

import re
from collections.abc import Mapping
from typing import Any

from hpcsim import limits
from hpcsim.messages import BadKey, dotted, shown
from hpcsim.spec.reactions import identity
from hpcsim.spec.schedule import ALTERNATIVES

KeyPath = tuple[str | int, ...]

_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^."'\[]+))(?:\[([0-9]{1,6})\])?\s*(?:\.|\Z)""")
_RULE_TABLES = (("model", "rates"), ("model", "probabilities"))
_RATE_TABLES = (("model", "rates"), ("model", "move"))
KERNELS = ("space", "kernels")
MAP_KEYS = ("file", "band", "variable", "classes", "values")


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


def with_keys(table: Any, path: KeyPath, entries: Mapping[Any, Any], above: KeyPath = ()) -> Any:
    """A copy of `table` with `entries` put in at `path`, in place of the keys they replace."""
    for key in path[:1] or entries:
        if isinstance(key, int) and not (isinstance(table, list) and 0 <= key < len(table)):
            raise BadKey(dotted(*above, key), "there is no such entry. They are counted from 1.")
        if isinstance(key, str) and isinstance(table, list):
            raise BadKey(dotted(*above), f"this is a list. Name one entry, as {dotted(*above, 0)}.")
    old: Any = table if isinstance(table, dict | list) else {}
    if len(above) == 3 and above[:2] in _RATE_TABLES and isinstance(table, str | int | float):
        old = {"rate": table}
    if above == ("space", "habitat") and isinstance(table, str):
        old = {"file": table}
    if path:
        inner = old[path[0]] if isinstance(path[0], int) else old.get(path[0])
        entries = {path[0]: with_keys(inner, path[1:], entries, (*above, path[0]))}
    if isinstance(old, list):
        return [entries.get(n, item) for n, item in enumerate(old)]
    if above in _RULE_TABLES:
        if len(entries) > limits.RULES:  # before any is parsed, which would take long
            raise BadKey("model", f"it has more rules than the limit of {limits.RULES:,}.")
        spelling = {identity(key): key for key in entries} if old else {}
        return {spelling.get(identity(key), key): rate for key, rate in old.items()} | dict(entries)
    if holds_one_form(above):
        if "file" not in old or not set(entries) <= set(MAP_KEYS):
            return dict(entries)
        if {"classes", "values"} & set(entries):
            old = {key: item for key, item in old.items() if key not in ("classes", "values")}
    new = {**old, **entries}
    for name, kernel in entries.items() if above == KERNELS else ():
        changes_keys = isinstance(kernel, dict) and not {"shape", "weights", "file"} & set(kernel)
        if changes_keys and isinstance(old.get(name), dict):
            new[name] = old[name] | kernel
    for keys in ALTERNATIVES if above == ("output",) else ():
        if given := [key for key in entries if key in keys]:
            new = {key: item for key, item in new.items() if key not in keys or key == given[-1]}
    return new


def holds_one_form(path: KeyPath) -> bool:
    """Whether the table at `path` is one value, such as { poisson = 2 } or { file = "k.asc" }."""
    if path[:1] == ("initial",):
        return len(path) in (2, 4) and path[-1] != "region"
    if path[:1] == ("intervention",):
        return len(path) == 4
    return path == ("space", "habitat") or (len(path) == 2 and path[0] in ("parameters", "sweep"))
