"""What a campaign asks of a file system that many nodes share."""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import hpcsim
from hpcsim.campaign import runner
from hpcsim.cli.main import execute
from hpcsim.store import packs
from tests.campaign.studies import (
    LATTICE,
    RING,
    interrupted,
    save,
    stopping_in_the_gather,
    work_files,
)


def test_no_name_in_the_work_folder_is_used_twice(tmp_path, monkeypatch):
    """Another node may remember the file that a name stood for, and write into that."""
    monkeypatch.setattr(runner, "KEEP_SECONDS", 0)
    monkeypatch.setattr(packs, "LARGE_FRAME", 1000)
    out, names, create, rename = tmp_path / "out.h5", Counter(), os.open, os.replace

    def created(path, flags, *args, **options):
        names[str(path)] += bool(flags & os.O_CREAT)
        return create(path, flags, *args, **options)

    monkeypatch.setattr(os, "open", created)
    monkeypatch.setattr(
        os, "replace", lambda old, new: names.update([str(new)]) or rename(old, new)
    )
    for _ in range(2):
        interrupted(LATTICE, out, 1, overrides={"run.until": 5})
        for path in work_files(out, "checkpoints"):
            path.unlink()  # so that the same ones are written again
    hpcsim.run(LATTICE, out, overrides={"run.until": 5}, resume=True).close()
    hpcsim.run(LATTICE, out, resume=True).close()
    made = {Path(name): count for name, count in names.items() if count and ".work/" in name}
    assert len(made) > 20
    assert [path.name for path, count in made.items() if count > 1] == ["lock"]  # rank 0's alone


@pytest.mark.parametrize(("large", "most"), [(packs.LARGE_FRAME, 3), (1, 61)])
def test_files_do_not_pile_up_in_one_folder(large, most, tmp_path, monkeypatch):
    monkeypatch.setattr(packs, "LARGE_FRAME", large)
    document = RING | {"run": RING["run"] | {"replicates": 20}, "output": {"snapshots": [0]}}
    source, out = save(document, tmp_path / "ring.toml"), tmp_path / "out.h5"
    with stopping_in_the_gather(0):
        assert execute(["run", str(source), "-o", str(out)]) == 75
    files = work_files(out, "*")
    assert len(files) == most
    assert max(Counter(path.parent for path in files).values()) < 6


def test_snapshots_that_share_their_axes_open_without_hpcsim(tmp_path):
    document = LATTICE | {"run": {"until": 8, "seed": 3, "method": "split", "replicates": 3}}
    hpcsim.run(document, tmp_path / "out.h5").close()
    with xr.open_dataset(tmp_path / "out.h5", group="snapshots/0-2") as frames:
        assert frames.state.dims == ("time", "species", "y", "x")
        assert frames.time.values.tolist() == LATTICE["output"]["snapshots"]
        assert frames.species.values.tolist() == ["hawk", "dove"]
        assert (frames.attrs["replicate"], frames.attrs["boundary"]) == (2, "periodic")
        by_hand = hpcsim.Simulation(document, replicate=2).advance(8)
        np.testing.assert_array_equal(frames.state[-1], by_hand.state)
