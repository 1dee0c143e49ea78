"""Files of the kernel cache. They appear by atomic rename, so any number of jobs can share them."""

import contextlib
import hashlib
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path

PACKAGE = Path(__file__).parent.parent


def fingerprint(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def with_header(code: bytes, sources: Mapping[str, str]) -> bytes:
    """`sources` gives the fingerprint of each file of the package that the code came from."""
    return json.dumps({"files": sources, "code": fingerprint(code)}).encode() + b"\n" + code


def read(path: Path) -> bytes | None:
    """The code in a file, unless it is damaged or a file that it came from has changed."""
    try:
        line, _, code = path.read_bytes().partition(b"\n")
        header = json.loads(line)
        current = all(
            fingerprint((PACKAGE / name).read_bytes()) == expected
            for name, expected in header["files"].items()
        )
        return code if current and fingerprint(code) == header["code"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write(path: Path, content: bytes) -> None:
    draft = path.with_name(f"draft-{secrets.token_hex(8)}")
    with contextlib.suppress(OSError):  # a full disk costs only the next start
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
