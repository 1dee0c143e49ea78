"""Putting a results file together. It is always written whole, and then renamed."""

import io
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py

from hpcsim.errors import HpcsimError
from hpcsim.messages import option
from hpcsim.parallel.team import Team
from hpcsim.spec.run import Run
from hpcsim.store import disk
from hpcsim.store.blocks import slabs
from hpcsim.store.header import PACKED, add_axis, add_bare_axis, add_sides, attach, write_header
from hpcsim.store.plan import Plan
from hpcsim.store.records import Records
from hpcsim.store.results import Frames, count_frames
from hpcsim.store.tables import write_tables
from hpcsim.store.work import Member, discard

#: Snapshots of this many bytes are copied by all ranks. Smaller ones are compressed by the first.
LARGE_FRAME = 1 << 24

Copies = list[tuple[disk.Span, int]]


@dataclass
class Contents:
    records: Iterable[Records] = ()
    snapshots: Mapping[Member, list[Frames]] = field(default_factory=dict)
    final_states: Mapping[Member, disk.Span] = field(default_factory=dict)


def snapshot_notes(run: Run, member: Member) -> dict[str, Any]:
    return {
        "point": member[0],
        "replicate": member[1],
        "kind": run.model.kind,
        "approach": run.approach,
        "boundary": run.space.boundary,
        "spacing": run.space.spacing,
    }


def has_species_axis(run: Run, dtype: Any) -> bool:
    return run.model.kind == "particles" or dtype.kind == "f"


def _create_state(group: h5py.Group, run: Run, count: int, like: h5py.Dataset) -> h5py.Dataset:
    frame = like.shape[1:]
    axes = [
        add_axis(group, "time", run.snapshots[:count]),
        add_axis(group, "species", run.model.species),
    ]
    if not has_species_axis(run, like.dtype):
        axes.pop()
    if sides := frame[len(axes) - 1 :]:
        axes += add_sides(group, sides)
    shape = (count, *frame)
    if math.prod(frame) * like.dtype.itemsize >= LARGE_FRAME:
        return attach(disk.reserve(group, "state", shape, like.dtype), axes)
    chunks = tuple(cut.stop - cut.start for cut in next(slabs(shape, 1 << 16)))
    return attach(group.create_dataset("state", shape, like.dtype, chunks=chunks, **PACKED), axes)


def _write_snapshots(group: h5py.Group, run: Run, pieces: list[Frames]) -> Copies:
    copies: Copies = []
    state, done = None, 0
    for piece in pieces:
        with h5py.File(piece.path, "r") as file:
            source, count = file[piece.dataset], piece.stop - piece.start
            if state is None:
                state = _create_state(group, run, count_frames(pieces), source)
            if state.chunks is None and source.chunks is None:
                size = source.nbytes // len(source)
                start = source.id.get_offset() + piece.start * size
                target = state.id.get_offset() + done * size
                copies.append((disk.Span(piece.path, start, count * size), target))
            else:
                for rows, *box in slabs((count, *source.shape[1:])):
                    values = source[
                        (slice(piece.start + rows.start, piece.start + rows.stop), *box)
                    ]
                    state[(slice(done + rows.start, done + rows.stop), *box)] = values
            done += count
    return copies


def _fill(file: h5py.File, plan: Plan, contents: Contents, ranks: int) -> Copies:
    """Write all but the large arrays, and return the copying that will fill those."""
    write_header(file, plan, ranks)
    write_tables(file, plan, contents.records)
    copies: Copies = []
    for member, pieces in sorted(contents.snapshots.items()):
        if count_frames(pieces):
            run = plan.study.points[member[0]]
            group = file.create_group(f"snapshots/{member[0]}-{member[1]}")
            group.attrs.update(snapshot_notes(run, member))
            copies += _write_snapshots(group, run, pieces)
    for (point, replicate), span in sorted(contents.final_states.items()):
        group = file.create_group(f"restart/{point}-{replicate}")
        data = disk.reserve(group, "checkpoint", (span.size,), "u1")
        attach(data, [add_bare_axis(group, "byte", span.size)])
        copies.append((span, data.id.get_offset()))
    return copies


def write_results(
    draft: Path, path: Path, plan: Plan, contents: Contents, team: Team, ranks: int = 0
) -> None:
    """Replace `path` by a results file. Collective; only rank 0's `contents` count."""

    def sealed_sources() -> list[Path]:
        return [p.path for pieces in contents.snapshots.values() for p in pieces if p.sealed]

    def lay_out() -> Copies:
        with disk.writing(path):
            with disk.new_hdf5(draft) as file:
                copies = _fill(file, plan, contents, ranks or team.size)
            if copies:
                disk.allocate(draft)
        return copies

    def finish() -> None:
        with disk.writing(path):
            disk.commit(draft, path)

    sources = team.on_first(sealed_sources)
    if sources and (damaged := disk.damaged(sources, team)):
        for source in damaged if team.rank == 0 else ():
            discard(source)
        raise HpcsimError(
            f"the snapshots in {damaged[0]} were damaged on disk, and are now removed. "
            f"Run again with {option('resume', True)} to compute them anew"
        )
    with disk.drafting(draft, team):
        disk.copy_into(draft, team.on_first(lay_out), team)
        team.on_first(finish)


def results_in_memory(plan: Plan, records: Iterable[Records], ranks: int) -> io.BytesIO:
    """The same file, without snapshots. It stays as sparse as it would be on disk."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        _fill(file, plan, Contents(records), ranks)
    buffer.seek(0)
    return buffer
