import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import hpcsim
from hpcsim.spec.load import load_study

JOBS = Path(__file__).parents[2] / "jobs"


def continent_in(folder):
    runpy.run_path(JOBS / "make_cover.py")["make_cover"](300, folder / "cover.tif")
    return Path(shutil.copy(JOBS / "continent.toml", folder))


@pytest.mark.parametrize(
    "path", sorted(JOBS.rglob("*.toml")), ids=lambda path: str(path.relative_to(JOBS))
)
def test_every_run_file_loads(path, tmp_path):
    if path.name == "continent.toml":
        path = continent_in(tmp_path)
    assert load_study(path).points


@pytest.mark.slow
def test_the_continent_goes_from_a_raster_to_a_geotiff(tmp_path):
    short = {"run.until": 10, "output.snapshots": [10]}
    data = hpcsim.run(continent_in(tmp_path), short, output=tmp_path / "out.h5")
    hpcsim.export(tmp_path / "out.h5", tmp_path / "end.tif")
    with rasterio.open(tmp_path / "cover.tif") as cover, rasterio.open(tmp_path / "end.tif") as end:
        assert (end.transform, end.crs) == (cover.transform, cover.crs)
        land, states = cover.read(1) > 1, end.read(1)
    np.testing.assert_array_equal(states != 255, land)
    share = float(data.density.sel(species="occupied")[0, 0, -1])
    assert 0 < np.count_nonzero(states == 1) == round(share * land.sum())
