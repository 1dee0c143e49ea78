"""Large maps in results: stored once, read by windows, and giving the bits that held ones do."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

import hpcsim
from hpcsim.campaign import runner
from hpcsim.errors import InputError
from hpcsim.spec.maps import gdal
from hpcsim.store import maps
from hpcsim.store.read import stored_study
from tests.support import land_cover, on_land_cover, read_in_pieces

pytestmark = pytest.mark.slow
COVER = on_land_cover("cover.tif") | {"run.method": "split"}
LONGER = {"run.until": 3, "output.snapshots": [2, 3]}


@pytest.fixture(autouse=True)
def cover(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "KEEP_SECONDS", 0)
    return land_cover("cover.tif")


def states(path):
    with hpcsim.load(path, snapshots=(0, 0)) as frames:
        return frames.state.values


def test_no_command_reads_a_whole_raster_and_a_resume_needs_none(cover, monkeypatch):
    hpcsim.run("contact", COVER | LONGER, output="held.h5")
    read_in_pieces(monkeypatch)
    sizes = {gdal._Band: [], maps._Stored: []}
    for kind in sizes:

        def noted(self, box, read=kind.read):
            sizes[type(self)].append((cells := read(self, box)).size)
            return cells

        monkeypatch.setattr(kind, "read", noted)
    monkeypatch.delattr("hpcsim.spec.maps.windowed.Windowed.__array__")
    hpcsim.run("contact", COVER, output="out.h5")
    Path("cover.tif").unlink()
    assert stored_study("out.h5").points[0].space.habitat.survey.usable == np.sum(cover > 1)
    hpcsim.export("out.h5", "out.tif")
    assert not sizes[maps._Stored]
    hpcsim.run("contact", COVER | LONGER, output="out.h5", resume=True)
    np.testing.assert_array_equal(states("out.h5"), states("held.h5"))
    assert [max(one) for one in sizes.values()] == [256, 256]
    with h5py.File("out.h5") as file:
        assert [one["values"].dtype for one in file["maps"].values()] == [np.uint8]
    with xr.open_dataset("out.h5", group="maps/0", engine="h5netcdf") as stored:
        np.testing.assert_array_equal(stored["values"], np.where(cover, cover, np.nan))


def test_a_raster_that_goes_after_the_start_loses_no_run(cover, monkeypatch):
    read_in_pieces(monkeypatch)
    monkeypatch.setattr(runner.Runner, "_keep_final_state", lambda _: Path("cover.tif").unlink())
    assert hpcsim.run("contact", COVER, output="out.h5").attrs["complete"]
    np.testing.assert_array_equal(stored_study("out.h5").maps["cover.tif"].coded.cells, cover)


def test_a_resume_compares_values_and_not_bytes(cover, monkeypatch):
    read_in_pieces(monkeypatch)
    hpcsim.run("contact", COVER, output="out.h5")
    for last in cover[-1, -1], cover[-1, -1] % 4 + 1:
        with open("cover.tif", "wb") as file:
            np.save(
                file,
                np.append(np.where(cover, cover, np.nan).flat[:-1], last or np.nan).reshape(
                    cover.shape
                ),
            )
        if last == cover[-1, -1]:
            hpcsim.run("contact", COVER, output="out.h5", resume=True)
    with pytest.raises(InputError, match=r"the map cover\.tif"):
        hpcsim.run("contact", COVER, output="out.h5", resume=True)


def test_a_stored_map_is_not_read_from_a_file_that_replaced_its_own(monkeypatch):
    read_in_pieces(monkeypatch)
    hpcsim.run("contact", COVER, output="out.h5")
    earlier = stored_study("out.h5").maps["cover.tif"]
    land_cover("cover.tif", seed=2)
    hpcsim.run("contact", COVER, output="out.h5", force=True)
    with pytest.raises(InputError, match="replaced"):
        earlier.values[:4]


@pytest.mark.parametrize(
    "choice", [{}, {"species": "occupied"}, {"occupancy": True}], ids=["states", "one", "chances"]
)
@pytest.mark.filterwarnings("ignore:this is replicate")
def test_exports_by_rows_are_those_of_the_whole(choice, monkeypatch):
    hpcsim.run("contact", COVER | LONGER | {"run.replicates": 2}, output="out.h5")
    found = []
    for name in "ab":
        for suffix in "tif", "xdmf":
            hpcsim.export("out.h5", f"{name}.{suffix}", **choice)
        with rasterio.open(f"{name}.tif") as tiff, h5py.File(f"{name}.xdmf.h5") as data:
            found.append([tiff.read(), data["0/0"][...], data["1/0"][...]])
        read_in_pieces(monkeypatch)
    np.testing.assert_equal(*found)


def test_workers_read_their_own_windows():
    cover = land_cover("cover.tif", (2048, 2064))
    region = {"from": [2000, 2000], "to": [2040, 2060], "occupied": 1}
    settings = COVER | {"initial": {"occupied": 0, "region": [region]}}
    settings |= {"run.replicates": 2, "run.until": 0.5, "output.snapshots": []}
    alone, shared = (hpcsim.run("contact", settings, workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(alone.density, shared.density)
    assert (shared.usable_sites == np.sum(cover > 1)).all()
