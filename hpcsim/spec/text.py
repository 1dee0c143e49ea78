"""Reads a text file in whichever encoding and line ends it was saved with."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from hpcsim.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_NOT_TEXT = {
    b"\x89HDF": "an HDF5 file",
    b"PK\x03\x04": "a zip archive or an office document",
    b"\xd0\xcf\x11\xe0": "an office document",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text (RTF)",
}


class Text(NamedTuple):
    content: str  # lines end in \n
    guessed: set[int]  # the lines that were not Unicode, and were read as Windows-1252


def read_text(path: Path, most_bytes: int, remedy: str = "") -> Text:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            # A pipe reports no size, so the read is bounded as well.
            data = file.read(size or most_bytes + 1) if size <= most_bytes else b""
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}).") from None
    if max(size, len(data)) > most_bytes:
        raise InputError(f"it is larger than the limit of {most_bytes >> 20:,} MiB.{remedy}")
    return decode(data)


def decode(data: bytes) -> Text:
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"it is {what}, and plain text is needed here.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise InputError(f"it is damaged {encoding.upper()}. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError("it holds NUL bytes, so it is not plain text. Save it as UTF-8.")
    # Joined files carry a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return Text(text, set())
    # Line by line, since an old editor may have touched only some lines of a UTF-8 file.
    lines = text.split("\n")
    guessed = {number for number, line in enumerate(lines, 1) if _STRAY_BYTE.search(line)}
    for number in guessed:
        raw = lines[number - 1].encode("utf-8", "surrogateescape")
        lines[number - 1] = raw.decode("cp1252", "replace")
    return Text("\n".join(lines), guessed)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
