"""The folder beside an unfinished output: journals, checkpoints, and snapshots not yet gathered.

HDF5 does not survive a crash in mid-write, so no HDF5 file is ever changed in place.
"""

import re
import shutil
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

Member = tuple[int, int]  # a run's point, and its replicate's number

_NAME = re.compile(r"(\d+)-(\d+)\.(\d+)(?:-(\d+))?\.h5")


def work_root(output: Path) -> Path:
    return output.with_name(output.name + ".work")


def _listing(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


class Work:
    """The work that adds to one output file. They share a token, so stale work is never read."""

    def __init__(self, output: Path, token: str) -> None:
        self.folder = work_root(output) / token

    def create(self) -> None:
        for part in ("journals", "checkpoints", "snapshots", "drafts"):
            (self.folder / part).mkdir(parents=True, exist_ok=True)

    def clear_drafts(self) -> None:
        for path in _listing(self.folder / "drafts"):
            path.unlink(missing_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def remove_others(self) -> None:
        for path in _listing(self.folder.parent):
            if path != self.folder and re.fullmatch("[0-9a-f]{16}", path.name):
                shutil.rmtree(path, ignore_errors=True)

    def draft(self, writer: str) -> Path:
        return self.folder / "drafts" / writer

    def journal(self, writer: str) -> Path:
        return self.folder / "journals" / writer

    def journals(self) -> list[Path]:
        """Oldest first: a writer's name begins with the number of its attempt."""
        paths = _listing(self.folder / "journals")
        return sorted(path for path in paths if re.fullmatch(r"\d+-\d+", path.name))

    def next_attempt(self) -> int:
        return 1 + max((int(path.name.split("-")[0]) for path in self.journals()), default=0)

    def checkpoint(self, member: Member, serial: int) -> Path:
        return self.folder / "checkpoints" / f"{member[0]}-{member[1]}.{serial}.h5"

    def checkpoints(self) -> dict[Member, list[int]]:
        """The serial numbers of each run's checkpoints, oldest first."""
        found = self._numbered("checkpoints")
        return {member: [serial for serial, _ in numbers] for member, numbers in found.items()}

    def frames(self, member: Member, first: int, stop: int) -> Path:
        return self.folder / "snapshots" / f"{member[0]}-{member[1]}.{first}-{stop}.h5"

    def frame_ranges(self) -> dict[Member, list[tuple[int, int]]]:
        """Which of each run's snapshots each file holds. They may overlap after a crash."""
        return self._numbered("snapshots")

    def _numbered(self, part: str) -> dict[Member, list[tuple[int, int]]]:
        found = defaultdict(list)
        for path in _listing(self.folder / part):
            if match := _NAME.fullmatch(path.name):
                point, replicate, first, stop = (int(text or 0) for text in match.groups())
                found[point, replicate].append((first, stop))
        return {member: sorted(numbers) for member, numbers in found.items()}


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
