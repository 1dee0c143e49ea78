"""Reads TOML from a file or from `--set`, and names the cause when it is not TOML."""

import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from hpcsim import limits
from hpcsim.errors import InputError
from hpcsim.messages import shown
from hpcsim.spec.text import read_text

_STRING_OR_COMMENT = re.compile(r"""("[^"\n]*"|'[^'\n]*')|#.*""")
# tomllib takes quadratic time over a key with very many parts.
_ENDLESS_KEY = re.compile(
    r"""(?m)(?:^|[{,\[])(?:[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.){99}"""
)
_NUMBER_PAIRS = re.compile(r"\[\s*-?\d+,\d+(?:, +-?\d+(?:,\d+)?)+\s*\]")
#: A pattern in the faulty line, with its strings emptied and its comment cut, and the cause.
_CAUSES = (
    (r"[“”„‘’«»]", 'It has typographic quotes. Use plain ones: ".'),
    (r"[\u2010-\u2014\u2212]", "It has a typographic minus or dash. Use a plain one: -."),
    (
        r"[\xa0\u2000-\u200b\u202f\u3000]",
        "It has a non-breaking or other special space. Use a plain one.",
    ),
    (
        r"(=\s*[-+]?\d+,\d)|[\[,\s]-?\d+,0\d|\d,\d+;",
        "It seems to have a decimal comma. Write 0.5 for 0,5.",
    ),
    (r"^[^=]*[^\x00-\x7f][^=]*=", 'Put a key with letters outside ASCII in quotes: "κ" = 0.1.'),
    (r"^[^=]*->[^=]*=", 'Put a rule in quotes: "A -> 0" = 1.'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"(?<!\w)\.\d|\d\.(?!\d)", "A number needs a digit on each side of its point: 0.5, 1.0."),
    (r"^\s*[\w.]+\s*:", "Write = between a key and its value."),
    (r"^\s*```", "Remove the code fence that came with the copy."),
    (r"^\s*(//|;|%)", "Start a comment with #."),
    (r"=\s*([^\W\d]|[-(\d.]+\s*[*/^]|\[\s*[^\W\d])", 'Put words and formulas in quotes: "a * b".'),
)


def read_toml(path: Path, warn: Callable[[str], None]) -> dict[str, Any]:
    text, guessed = read_text(path, limits.RUN_FILE_BYTES)
    document = _loads(text)
    for number, line in enumerate(text.split("\n"), 1):
        if number in guessed and not _STRING_OR_COMMENT.sub(r"\1", line).isascii():
            warn(f"line {number} is not UTF-8, and was read as Windows-1252: {shown(line)}.")
        if pairs := _NUMBER_PAIRS.search(_code(line)):
            warn(
                f"line {number}: {shown(pairs[0])} is read as whole numbers. If those are decimal "
                "commas, write points."
            )
    return document


def _code(line: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda match: '""' if match[1] else "", line)


def _loads(text: str) -> dict[str, Any]:
    too_deep = f"it is nested deeper than the limit of {limits.TABLE_DEPTH} levels."
    if _ENDLESS_KEY.search(text):
        raise InputError(too_deep)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(too_deep) from None
    except ValueError as error:
        raise InputError(_explain(str(error), text)) from None


def _explain(complaint: str, text: str) -> str:
    lines = text.split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", complaint)
    if not place:
        return "it is not valid TOML: a number is too long."
    number = int(place[1]) if place[1] else len(text.rstrip().split("\n"))
    line, complaint = lines[number - 1].strip(" \t")[:1000], complaint[: place.start()][:200]
    cause = next((cause for pattern, cause in _CAUSES if re.search(pattern, _code(line))), "")
    if "\\" in line.partition("#")[0]:
        cause = "In double quotes a backslash starts an escape. Write a path with / instead."
    elif re.search("[“”„]", line.partition("#")[0]):
        cause = _CAUSES[0][1]
    elif "overwrite" in complaint or "twice" in complaint:
        cause = "This key or table is given twice. Keep one."
    return f"line {number}, {shown(line)}, is not valid TOML. {cause or complaint + '.'}"


def parse_overrides(settings: Iterable[str] | None) -> dict[str, Any]:
    """Turn `--set` arguments, KEY=VALUE, into overrides. A word needs no quotes."""
    overrides: dict[str, Any] = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {shown(setting)}: write KEY=VALUE, as in parameters.mu=0.5.")
        overrides.pop(key, None)  # so that the order stays the order of last mention
        overrides[key] = _value(setting, text)
    return overrides


def _value(setting: str, text: str) -> Any:
    if re.fullmatch(r"[-+]?(\.[0-9]+|[0-9]+\.)", text):
        return float(text)
    # A shell strips the quotes from ["a", "b"] and { file = "k.asc" }, so put them back.
    requoted = re.sub(
        r"(?<=[\[,=])\s*+((?:[^\W\d]|[.~]*/)[^\[\]{},=\"']*?)\s*(?=[\]},])", r"'\1'", text[:9999]
    )
    for attempt in (text, requoted):
        try:
            document = _loads(f"value = {attempt}")
        except InputError:
            continue
        if len(document) == 1:
            return document["value"]
    if text[0] in "[{\"'":
        raise InputError(
            f"--set {shown(setting)}: the value is not valid TOML. Write a list as [50, 50] and a "
            "table as { poisson = 2 }, with the whole setting in quotes for the shell."
        )
    return text
