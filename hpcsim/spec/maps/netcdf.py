"""NetCDF maps. GDAL guesses which way up they are, so xarray reads them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim import limits
from hpcsim.errors import InputError
from hpcsim.messages import shown
from hpcsim.spec.maps.place import Raster, axis_of, direction_of, located
from hpcsim.spec.maps.references import Source

ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}
_DEGREES = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


def read_netcdf(path: Path, source: Source, engine: str) -> Raster:
    import xarray as xr

    plain: dict[str, Any] = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(path, engine=engine, decode_times=False, **plain) as file,
        ):
            return _grid(file, _variable(file, source))
    except InputError:
        raise
    except Exception as error:  # each library lets through whatever a damaged file raises
        raise InputError(f"it is a damaged NetCDF file ({error}).") from None


def _variable(file: Any, source: Source) -> Any:
    if "run_file" in file.attrs:
        raise InputError("it holds results. Export a snapshot as GeoTIFF, and give that.")
    bounds = {one.attrs.get("bounds") for one in file.variables.values()}
    grids = {
        str(name): one
        for name, one in file.data_vars.items()
        if one.ndim and one.dtype.kind in "biuf" and name not in bounds
    }
    if not source.variable and any(one.ndim > 1 for one in grids.values()):
        grids = {name: one for name, one in grids.items() if one.ndim > 1}
    if not grids:
        raise InputError("it holds no grid of numbers.")
    if len(grids) > 1 and not source.variable:
        raise InputError(
            f"it has the variables {', '.join(list(grids)[:12])}. Choose one beside `file`, as "
            f"variable = {shown(next(iter(grids)))}."
        )
    grid = list(grids.values())[source._replace(band=None).choose("variables", list(grids))]
    rank = {"y": 1, "row": 1, "x": 2, None: 0}
    if sum(_direction(grid, axis) is not None for axis in grid.dims) == 2:
        grid = grid.transpose(*sorted(grid.dims, key=lambda axis: rank[_direction(grid, axis)]))
    layers = [axis for axis in grid.dims[:-2] if grid.sizes[axis] > 1]
    grid = grid.isel({axis: 0 for axis in grid.dims[:-2] if axis not in layers})
    if len(layers) > 1:
        raise InputError(f"its axes are {', '.join(grid.dims)}. Save one layer of it.")
    if layers == ["z"] and not source.band:
        return grid
    count = grid.sizes[layers[0]] if layers else 1
    number = source._replace(variable=None).choose(f"layers along {grid.dims[0]}", [""] * count)
    return grid.isel(dict.fromkeys(layers, number))


def _direction(grid: Any, axis: str) -> str | None:
    declared = str(grid[axis].attrs.get("axis", "")).lower()
    return declared if declared in ("x", "y") else direction_of(axis)


def _grid(file: Any, grid: Any) -> Raster:
    if grid.size > limits.RASTER_CELLS:
        raise InputError(f"it passes the limit of {limits.RASTER_CELLS:,} cells. Save it as .npy.")
    axes = grid.dims[-2:]
    values = np.array(grid.values, float)
    values[values > 9.9e36] = np.nan  # netCDF's own mark for cells that were never written
    if [_direction(grid, axis) for axis in axes] != ["y", "x"] or set(axes) - set(grid.coords):
        return Raster(values)
    y, x = (np.asarray(grid[axis].values, float) for axis in axes)
    down, across = axis_of(y), axis_of(x)
    if not (down and across) or (down[1].max() + 1, across[1].max() + 1) != values.shape[-2:]:
        raise InputError("its coordinates are not evenly spaced. Resample it to an even grid.")
    values = values[..., np.argsort(-y), :][..., np.argsort(x)]
    mapping = file.get(grid.attrs.get("grid_mapping", "spatial_ref"))
    notes = {} if mapping is None else mapping.attrs
    crs = str(notes.get("crs_wkt") or notes.get("spatial_ref") or "")
    if not crs and grid[axes[0]].attrs.get("units") == "degrees_north":
        crs = _DEGREES
    height, width = down[0], across[0]
    place = located(x.min() - width / 2, y.max() + height / 2, width, height, crs)
    return Raster(np.ascontiguousarray(values), place)
