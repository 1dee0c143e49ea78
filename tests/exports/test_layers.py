from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import rasterio

import hpcsim
from hpcsim.errors import InputError
from tests.analyses.models import ring
from tests.campaign.studies import RING
from tests.support import cli, raster

COVER = np.array([[3, 3, 5, 1], [1, 3, 5, 5], [3, 1, 1, 5]], np.uint8)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_010.5, 0, -30, 4_100_020)}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    (folder / "cover.tif").write_bytes(raster([COVER], **PLACE))
    model = ring(run={"until": 2, "replicates": 30}, output={"snapshots": [0, 2]})
    model["space"] = {"habitat": {"file": str(folder / "cover.tif"), "classes": [3, 5]}}
    hpcsim.run(model, {"parameters.die": 0.3}, folder / "out.h5")
    (folder / "cover.tif").unlink()  # the results hold the place
    return folder / "out.h5"


def snapshots(path, replicate=0):
    with hpcsim.load(path, snapshots=(0, replicate)) as stored:
        return stored["state"].values


def test_a_geotiff_has_its_input_s_place(results, tmp_path):
    cli("export", results, "-o", tmp_path / "a.tif", "--replicate", 4)
    with rasterio.open(tmp_path / "a.tif") as tiff:
        assert (tiff.crs, tiff.transform) == tuple(PLACE.values())
        assert tiff.descriptions == ("state at time 0", "state at time 2")
        assert np.array_equal(tiff.read(), snapshots(results, 4))
        assert np.array_equal(tiff.read(1, masked=True).mask, COVER == 1)


def test_occupancy_is_the_share_of_replicates(results, tmp_path):
    assert hpcsim.export(results, tmp_path / "a.tif", occupancy=True, times=[2]) == 1
    share = np.mean([snapshots(results, number)[1] == 1 for number in range(30)], axis=0)
    with rasterio.open(tmp_path / "a.tif") as tiff:
        assert tiff.transform == PLACE["transform"]
        assert tiff.read(1) == pytest.approx(np.where(COVER == 1, np.nan, share), nan_ok=True)


def test_occupancy_of_particles(tmp_path):
    overrides = {"sweep": {}, "parameters.kappa": 0.2, "run.stop_when_extinct": []}
    hpcsim.run(RING, overrides | {"output.snapshots": [5.5]}, path := tmp_path / "out.h5")
    with pytest.warns(UserWarning, match="no coordinates"):
        hpcsim.export(path, tmp_path / "a.tif", occupancy=True)
    shares = np.mean([snapshots(path, number)[0] > 0 for number in range(5)], axis=0)
    with pytest.warns(UserWarning), rasterio.open(tmp_path / "a.tif") as tiff:
        assert tiff.read()[:, 0] == pytest.approx(shares)


def test_runs_that_stopped_count_as_empty(tmp_path):
    run = {"until": 4, "replicates": 40, "stop_when_extinct": ["weed"]}
    model = ring(0.5, space={"shape": [3]}, run=run, output={"every": 1, "snapshots": [1, 4]})
    data = hpcsim.run(model, tmp_path / "out.h5")
    with pytest.warns(UserWarning, match="no coordinates"):
        hpcsim.export(tmp_path / "out.h5", tmp_path / "a.tif", occupancy=True)
    truth = data.density.sel(species="weed", time=[1, 4]).fillna(0).mean("replicate")
    with pytest.warns(UserWarning), rasterio.open(tmp_path / "a.tif") as tiff:
        assert tiff.read().mean(axis=(1, 2)) == pytest.approx(truth.values.ravel())


@pytest.mark.slow
def test_xdmf_describes_three_dimensions(tmp_path):
    model = ring(0.3, space={"shape": [3, 4, 5]}, run={"until": 2}, output={"snapshots": [1, 2]})
    hpcsim.run(model, path := tmp_path / "out.h5")
    with pytest.raises(InputError, match="three dimensions"):
        hpcsim.export(path, tmp_path / "a.tif")
    hpcsim.export(path, tmp_path / "a.xdmf")
    grids = ElementTree.parse(tmp_path / "a.xdmf").findall("Domain/Grid/Grid")
    for grid, time, state in zip(grids, [1, 2], snapshots(path), strict=True):
        assert float(grid.find("Time").get("Value")) == time
        assert grid.find("Topology").get("Dimensions") == "4 5 6"
        file, name = grid.find("Attribute/DataItem").text.split(":")
        with h5py.File(tmp_path / file) as data:
            assert np.array_equal(data[name], state[:, ::-1])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("old.tif", {"replicate": 0}, "force"),
        ("a.csv", {"occupancy": True}, "is for snapshots"),
        ("a.tif", {"table": "runs"}, "is for CSV"),
        ("a.tif", {"occupancy": True, "replicate": 0}, "over all replicates"),
        ("a.tif", {"replicate": 99}, "no snapshots match"),
        ("a.tif", {"replicate": 0, "species": "wed"}, "weed"),
        ("a.xdmf", {"replicate": 0, "times": [1]}, "time"),
    ],
)
def test_a_refusal_writes_nothing(results, tmp_path, name, options, message):
    (tmp_path / "old.tif").write_text("kept")
    with pytest.raises(InputError, match=message):
        hpcsim.export(results, tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
