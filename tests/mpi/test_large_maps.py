"""Ranks share the reading and the storing of a large raster."""

import numpy as np
import pytest

import hpcsim
from hpcsim.campaign import runner
from hpcsim.errors import InputError
from hpcsim.parallel.team import ALONE
from hpcsim.parallel.world import world
from hpcsim.spec.load import load_study
from hpcsim.spec.maps import gdal
from hpcsim.store.read import stored_study
from tests.support import land_cover, on_land_cover, read_in_pieces

pytestmark = pytest.mark.mpi


@pytest.fixture
def path(folder):
    world().on_first(lambda: land_cover(folder / "cover.tif", (48, 64)))
    return folder / "cover.tif"


def test_each_rank_surveys_a_share(path, monkeypatch):
    read_in_pieces(monkeypatch)
    alone = load_study("contact", on_land_cover(path), team=ALONE)
    boxes, read = [], gdal._Band.read
    monkeypatch.setattr(gdal._Band, "read", lambda self, box: boxes.append(box) or read(self, box))
    shared = load_study("contact", on_land_cover(path), team=world())
    np.testing.assert_equal(*(tuple(one.maps[str(path)].survey) for one in (alone, shared)))
    counts = world().gather_all(len(boxes))
    assert sum(counts) == 12 and max(counts) - min(counts) <= 1


def test_an_error_on_one_rank_is_raised_on_all(path, monkeypatch):
    read_in_pieces(monkeypatch)
    is_last = world().rank == world().size - 1
    with pytest.raises(InputError, match="no such file"):
        load_study("contact", on_land_cover(f"{path}{'x' * is_last}"), team=world())


@pytest.mark.slow
def test_windows_give_the_bits_of_a_held_map_across_a_resume(path, folder, monkeypatch):
    settings = on_land_cover(path) | {"run.method": "split"}
    longer = {"run.until": 3, "output.snapshots": [2, 3]}
    hpcsim.run("contact", settings | longer, output=folder / "held.h5")
    read_in_pieces(monkeypatch)
    monkeypatch.setattr(runner, "KEEP_SECONDS", 0)
    hpcsim.run("contact", settings, output=folder / "out.h5")
    world().on_first(path.unlink)
    hpcsim.run("contact", settings | longer, output=folder / "out.h5", resume=True)
    found = []
    for output in folder / "held.h5", folder / "out.h5":
        with hpcsim.load(output, snapshots=(0, 0)) as frames:
            found.append([frames.state.values, stored_study(output).maps[str(path)].values[()]])
    np.testing.assert_equal(*found)
