"""What one group of ranks saves as it runs: records, snapshots and checkpoints."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.parallel.grid import Grid
from hpcsim.parallel.team import Team
from hpcsim.store import disk
from hpcsim.store.blocks import Blocks, write_blocks
from hpcsim.store.journal import Journal
from hpcsim.store.records import Records
from hpcsim.store.work import Member, Work, discard

_GATHERED_BYTES = 1 << 22  # small snapshots share a file, as each file costs a sync


class Begun(NamedTuple):
    """What earlier attempts left of a run."""

    serials: list[int]  # of its checkpoints, oldest first
    frames: int  # how many of its snapshots are stored


class Saver:
    """Every method is collective over `team`. `writer` is a name that no other group has."""

    def __init__(self, work: Work, writer: str, team: Team, begun: Mapping[Member, Begun]) -> None:
        self._work, self._team, self.begun = work, team, begun
        self._draft = work.draft(writer)
        self._journal = Journal(work.journal(writer))
        self._member: Member = (0, 0)
        self._serials: list[int] = []
        self._frames: list[NDArray[Any]] = []
        self._first_frame = 0

    def begin(self, member: Member) -> Begun | None:
        """Turn to a run."""
        begun = self.begun.get(member)
        self._member, self._frames = member, []
        self._serials = list(begun.serials) if begun else []
        return begun

    def checkpoints(self, grid: Grid, warn: Callable[[str], None]) -> Iterator[Blocks]:
        """The run's sound checkpoints, newest first. Each one that is passed over is removed."""
        while self._serials:
            path = self._work.checkpoint(self._member, self._serials[-1])
            if not disk.damaged([path], self._team):
                yield Blocks(path, grid)
            elif self._team.rank == 0:
                instead = "the one before" if len(self._serials) > 1 else "the seed"
                warn(f"the checkpoint {path} is damaged; going on from {instead}")
            self._team.wait()
            self._forget([self._serials.pop()])

    def _forget(self, serials: list[int]) -> None:
        if self._team.rank == 0:
            for serial in serials:
                discard(self._work.checkpoint(self._member, serial))

    def checkpoint(
        self,
        grid: Grid,
        fields: Mapping[str, NDArray[Any]],
        tables: Mapping[str, NDArray[Any]],
        notes: Any,
    ) -> None:
        """Write a checkpoint. The one before it is kept, in case this one is damaged later."""
        self.flush(grid)
        serial = self._serials[-1] + 1 if self._serials else 1
        path = self._work.checkpoint(self._member, serial)
        write_blocks(self._draft, path, grid, fields, tables=tables, notes=notes)
        self._serials.append(serial)
        self.keep_checkpoints(2)

    def keep_checkpoints(self, count: int) -> None:
        extra = len(self._serials) - count
        if extra <= 0:
            return
        if not count:  # the record that takes their place must be safe first
            with self._team.together():
                self._journal.sync()
        self._forget(self._serials[:extra])
        del self._serials[:extra]

    def snapshot(self, number: int, grid: Grid, block: NDArray[Any], dtype: Any) -> None:
        """Store the run's `number`-th snapshot. It is safe only after `flush`."""
        leading = block.shape[: block.ndim - len(grid.shape)]
        room = _GATHERED_BYTES // (math.prod(leading + grid.shape) * np.dtype(dtype).itemsize)
        if room < 2:
            path = self._work.frames(self._member, number, number + 1)
            write_blocks(self._draft, path, grid, {"state": block[None]}, dtype=dtype)
            return
        if not self._frames:
            self._first_frame = number
        self._frames.append(block.astype(dtype))
        if len(self._frames) >= room:
            self.flush(grid)

    def flush(self, grid: Grid) -> None:
        if self._frames:
            frames, self._frames = np.stack(self._frames), []
            first = self._first_frame
            path = self._work.frames(self._member, first, first + len(frames))
            write_blocks(self._draft, path, grid, {"state": frames})

    def record(self, records: Records) -> None:
        if self._team.size == 1:
            self._journal.append(records)
            return
        with self._team.together():
            if self._team.rank == 0:
                self._journal.append(records)

    def close(self) -> None:
        with self._team.together():
            self._journal.close()
