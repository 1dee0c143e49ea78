"""Each format gives the same cells, however it was saved, or a message that names the cause."""

import io
import random
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image

from hpcsim.errors import InputError
from tests.support import raster

CELLS = np.array([[0.5, 2, -1], [4, np.nan, 0], [1, 1, 7], [9, 0, 1.5]])
BODY = "0.5 2 -1\n4 -9999 0\n1 1 7\n9 0 1.5\n"
HEADER = "ncols 3\nnrows 4\nxllcorner 0\nyllcorner 0\ncellsize 30\nNODATA_value -9999\n"
ESRI = HEADER + BODY
CSV = "0.5,2,-1\n4,,0\n1,1,7\n9,0,1.5\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def indexed(header, labels, text=CSV, separator=","):
    rows = [label + separator + row for label, row in zip(labels, text.split(), strict=True)]
    return "\n".join([header, *rows])


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def geotiff(bands, north_up=True):
    transform = rasterio.Affine(30, 0, 0, 0, -30 if north_up else 30, 0)
    return raster(np.nan_to_num(bands, nan=-5), dtype="float32", nodata=-5, transform=transform)


def points(header, line="{x},{y},{v}", order=range(12), x=500015, y=3999985, step=30):
    cells = [
        line.format(n=n + 1, x=x + step * (k % 3), y=y - step * (k // 3), v=CELLS.flat[k])
        for n, k in enumerate(order)
    ]
    return "\n".join([header, *cells]).replace("nan", "NA")


def netcdf(data, engine="scipy"):
    with tempfile.TemporaryDirectory() as folder:
        data.to_netcdf(path := Path(folder, "map.nc"), engine=engine)
        return path.read_bytes()


def picture(image, **options):
    file = io.BytesIO()
    image.save(file, **{"format": "PNG"} | options)
    return file.getvalue()


SHUFFLED = [7, 2, 11, 0, 5, 9, 3, 1, 10, 4, 8, 6]
GRASS = "north: 120\nsouth: 0\neast: 90\nwest: 0\nrows: 4\ncols: 3\n" + BODY.replace("-9999", "*")
GRID = xr.DataArray(CELLS, {"lat": [3.5, 2.5, 1.5, 0.5], "lon": [10.5, 11.5, 12.5]}, name="cover")
FORMS = {
    "esri": ESRI,
    "esri with tabs and CRLF": ESRI.replace(" ", "\t").replace("\n", "\t\t\r\n"),
    "esri in capitals": ESRI.upper().encode("utf-16"),
    "esri in another order": "nrows 4\ndx 1\ndy 2\nxllcenter 0\nyllcenter 0\nncols 3\n" + BODY,
    "esri with NaN": ESRI.replace("-9999", "NaN"),
    "esri with wrapped rows": HEADER + "0.5 2\n-1\n4 -9999\n0\n1 1 7 9 0 1.5",
    "esri with decimal commas": ESRI.replace(".", ","),
    "esri with the lowest float": HEADER.replace("-9999", "-3.4028234663852886e+38")
    + BODY.replace("-9999", "-3.402823e+38"),
    "csv": CSV,
    "csv with a mark": CSV.encode("utf-8-sig"),
    "blank lines and comments": "# made by hand\n\n" + CSV.replace("\n", "\n \n"),
    "semicolons": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": CSV.replace("0.5", '"0,5"').replace("1.5", '"1,5"'),
    "tabs": CSV.replace(",", "\t").encode("utf-16"),
    "spaces": BODY,
    "spaces and decimal commas": BODY.replace(".", ","),
    "spaces after commas": CSV.replace(",", ", "),
    "typographic minus": CSV.replace("-", "\u2212"),
    "spreadsheet padding": CSV.replace(",,", ",#N/A,").replace("\n", ",,\n") + ",,,,\n",
    "header": "V1,V2,V3\n" + CSV,
    "header in a code page": ("Süd;Mitte;Nord\n" + EUROPEAN).encode("cp1252"),
    "pandas": indexed(",0,1,2", "0123"),
    "pandas with semicolons": indexed(";0;1;2", "0123", EUROPEAN, ";"),
    "write.csv": indexed('"","V1","V2","V3"', ['"1"', '"2"', '"3"', '"4"']),
    "write.table": indexed('"V1" "V2" "V3"', "1234", CSV.replace(",,", ",NA,")).replace(",", " "),
    "named rows": indexed("site,a,b,c", "wxyz"),
    "named rows alone": indexed("", "wxyz"),
    "a part of an R table": indexed('"V1","V2","V3"', ['"11"', '"14"', '"12"', '"20"']),
    "an R table saved twice": indexed('"","X","V1","V2","V3"', ["1,1", "2,2", "3,3", "4,4"]),
    "an R table saved again without names": indexed("X,V1,V2,V3", "1234"),
    "pandas saved twice": indexed(",Unnamed: 0,0,1,2", ["0,0", "1,1", "2,2", "3,3"]),
    "a part of a pandas table": indexed(",20,21,22", ["10", "11", "15", "16"]),
    "the same with no index": "20,21,22\n0.5,2.0,-1.0\n4.0,,0.0\n1.0,1.0,7.0\n9.0,0.0,1.5",
    **{
        f"points under {header}": points(header)
        for header in ["long,lat,value", "Easting,Northing,h", "POINT_X,POINT_Y,z", "Rechts,Hoch,a"]
    },
    "points with no header": points("", "{x} {y} {v}"),
    "points in any order": points("", order=SHUFFLED, x=0, y=3, step=1),
    "points with y first": points("decimalLatitude,decimalLongitude,h", "{y},{x},{v}"),
    "points from R": points('"","x","y","layer"', '"{n}",{x},{y},{v}', SHUFFLED),
    "points from write.table": points('"x" "y" "layer"', '"{n}" {x} {y} {v}'),
    "points from ArcGIS": points("pointid,grid_code,POINT_X,POINT_Y", "{n},{v},{x},{y}"),
    "points by row and column": "\n".join(
        ["row,col,value", *(f"{r},{c},{v}" for (r, c), v in np.ndenumerate(CELLS))]
    ),
    "rounded points": points("lon;lat;h", "{x:.4f};{y:.4f};{v}", x=9, y=0, step=1 / 120).replace(
        ".", ","
    ),
    "points with gaps": points("x,y,h", order=set(range(12)) - {4}),
    "grass": GRASS,
    "grass with its own marks": GRASS.replace("*", "-7").replace("rows: ", "null:-7\nrows:"),
    "netcdf": netcdf(GRID),
    "netcdf-4 with south up": netcdf(GRID[::-1], "h5netcdf"),
    "netcdf with x first": netcdf(GRID.T),
    "netcdf with one time": netcdf(GRID.expand_dims("time")),
    "netcdf with no coordinates": netcdf(GRID.drop_vars(["lat", "lon"])),
    "erdas": raster([np.nan_to_num(CELLS, nan=-5)], driver="HFA", dtype="float32", nodata=-5),
    "npy": npy(CELLS),
    "npy in Fortran order": npy(np.asfortranarray(CELLS, dtype=">f4")),
    "geotiff": geotiff([CELLS]),
    "geotiff with south up": geotiff([CELLS[::-1]], north_up=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_cells(read, form):
    np.testing.assert_array_equal(read(FORMS[form]), CELLS)
    assert bool(read.warnings) == any(word in form for word in ("padding", "gaps", "no coord"))


@pytest.mark.parametrize("form", [form for form in FORMS if isinstance(FORMS[form], str)])
def test_text_may_have_any_encoding_and_line_end(read, form):
    for encoding, end in ("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("utf-16-be", "\n"):
        text = FORMS[form].replace("\r", "").replace("\n", end)
        np.testing.assert_array_equal(read(text.encode(encoding)), CELLS)


@pytest.mark.parametrize(
    ("form", "place"),
    [
        ("esri", (0, 120, 30, 30)),
        ("esri in another order", (-0.5, 7, 1, 2)),
        ("grass", (0, 120, 30, 30)),
        ("points from R", (500000, 4000000, 30, 30)),
        ("netcdf-4 with south up", (10, 4, 1, 1)),
        ("geotiff", (0, 0, 30, 30)),
        ("geotiff with south up", (0, 120, 30, 30)),
    ],
)
def test_the_place_is_that_of_the_outer_corner(read, form, place):
    read(FORMS[form])
    assert (read.place.west, read.place.north, read.place.width, read.place.height) == place


def test_a_band_or_a_variable_is_chosen(read):
    layers = xr.concat([GRID + 1, GRID], "time")
    several = netcdf(xr.Dataset({"rain": layers + 5, "cover": layers}))
    table = points("x,y,name,rain,cover", "{x},{y},oak,3,{v}")
    for content, choice in [
        (geotiff([CELLS + 1, CELLS]), {"band": 2}),
        (several, {"variable": "cover", "band": 2}),
        (table, {"variable": "cover"}),
        (table, {"band": 2}),
    ]:
        np.testing.assert_array_equal(read(content, **choice), CELLS)
    for content, choice, cause in [
        (several, {}, "variables rain, cover"),
        (several, {"variable": "cover"}, "2 layers along time"),
        (several, {"variable": "cove"}, 'Did you mean "cover"'),
        (table, {}, r"2 columns of values \(rain, cover\)"),
        (table, {"variable": "name"}, 'line 2 has "oak"'),
        *[(FORMS[form], {"band": 2}, "no band 2") for form in ("geotiff", "csv", "esri", "npy")],
    ]:
        with pytest.raises(InputError, match=cause):
            read(content, **choice)
    assert read(netcdf(layers.rename(time="z"))).shape == (2, 4, 3)


def test_a_mask_is_black_where_it_is_0_however_it_was_drawn(read):
    mask = np.nan_to_num(CELLS) > 0.7
    image, backwards = Image.fromarray(mask), Image.fromarray((~mask).astype("u1"))
    backwards.putpalette([255, 255, 255, 0, 0, 0])
    for one in (backwards, *map(image.convert, ["1", "L", "LA", "RGB", "RGBA"])):
        np.testing.assert_array_equal(read(picture(one)) != 0, mask)
    np.testing.assert_array_equal(read(picture(image, format="BMP")) != 0, mask)
    clear = Image.new("RGBA", image.size, "white")
    clear.putalpha(image)
    np.testing.assert_array_equal(np.isnan(read(picture(clear))), ~mask)


def test_a_narrow_grid_is_not_taken_for_points(read):
    rng = np.random.default_rng(1)
    for rows, columns, top in np.ndindex(40, 2, 12):
        cells = rng.integers(0, top + 2, (rows + 7, columns + 3)).astype(float)
        np.testing.assert_array_equal(read("\n".join(",".join(map(str, r)) for r in cells)), cells)


def test_a_table_that_may_be_points_says_so(read):
    assert read("0,0,1\n0,1,1\n1,0,0\n1,1,1").shape == (4, 3)
    scattered = np.random.default_rng(1).random((20, 3)) + [10, 45, 0]
    assert read("\n".join(" ".join(map(str, row)) for row in scattered)).shape == (20, 3)
    assert ["on a grid" in read.warnings[0], "scattered" in read.warnings[1]] == [True, True]


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        ("1,0,1\n", [1, 0, 1]),
        ("depth\n1\n2\n3\n", [1, 2, 3]),
        (",0\n0,5\n1,6\n", [5, 6]),
        ("1,200;3,125", [1.2, 3.125]),
        ("1,200;0,125;1", [1.2, 0.125, 1]),
        ("TRUE,FALSE\nFALSE,TRUE", [[1, 0], [0, 1]]),
        ("0,1,2\n1,2,3\n2,3,4", [[0, 1, 2], [1, 2, 3], [2, 3, 4]]),
        ("0.0,1,2\n1,1,0", [[0, 1, 2], [1, 1, 0]]),
        (",,\n,1,\n,,", [[np.nan] * 3, [np.nan, 1, np.nan], [np.nan] * 3]),
    ],
)
def test_tables_that_only_look_labelled_or_padded(read, text, cells):
    np.testing.assert_array_equal(read(text), cells)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ESRI[:-5], "cut short"),
        (ESRI.replace("ncols 3\nnrows 4", "ncols 4\nnrows 3"), "swapped"),
        (ESRI.replace("nrows 4", "nrows 4e18"), "promises"),
        (ESRI.replace("nrows 4\n", ""), "needs nrows"),
        (ESRI.replace("NODATA_value", "NODATA_val"), 'Did you mean "nodata_value"'),
        (ESRI.replace("1 1 7", "1 l 7"), 'line 9 has "l"'),
        (CSV.replace("0.5", "0,5"), "Decimal commas"),
        (CSV.replace("7", "7%"), 'line 3 has "7%"'),
        (CSV.replace("7", "1_0"), "not a number"),
        (EUROPEAN.replace("7", "1.000"), "commas and points"),
        ('1,"1,200"\n1,0', "thousands separator"),
        ("1;1.200\n1;0", "thousands separator"),
        *[(CSV.replace("9", cell), "line 4") for cell in ("#DIV/0!", "#REF!", "#NAME?", "####")],
        ("0,1,2\n" + CSV, "may be a header"),
        (indexed("", "1234"), "may be an index"),
        (indexed(",10,20,30", ["15", "25", "35", "45"]), "coordinates"),
        ("20,21,22\n" + CSV, "may be a header"),
        (indexed("", ["30", "32", "34", "36"]), "may be an index"),
        ("x,y,value\n0,0,1\n0,1,1\n0,0,2", "lines 2 and 4 have the same"),
        ("x,y,value\n0,0,1\n0,,1", "line 3 has no coordinates"),
        *[
            (header + "500010,4000310,1\n500432,4000007,2\n500777,4000911,1\n500561,4000122,3", why)
            for header, why in [("", "even grid"), ("lon,lat,n\n", "Rasterize")]
        ],
        (netcdf(GRID.assign_coords(lat=[9, 3, 2, 1])), "evenly spaced"),
        (netcdf(GRID)[:-40], "damaged NetCDF"),
        (picture(Image.new("RGB", (3, 4), "red")), "3 bands"),
        ("", "no numbers"),
        (b"PK\x03\x04", "office document"),
        (npy(np.array([{}], dtype=object)), "Python objects"),
        (npy(np.array(["a"])), "real numbers"),
        (npy(np.zeros((2, 2, 2, 2))), "1, 2 or 3 sides"),
        (npy(CELLS)[:-8], "damaged"),
        (geotiff([CELLS, CELLS + 1]), "2 bands"),
        (geotiff([CELLS])[:60], "damaged TIFF"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_the_cause_is_named(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_geotiff_without_rasterio_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="pip install rasterio"):
        read(FORMS["geotiff"])


def test_damaged_maps_are_read_or_refused(read):
    rng, was_read = random.Random(1), 0
    pieces = [b"", b",", b";", b"\n", b" ", b"\t", b'"', b"-", b"e", b"0", b"1", b"inf", b"\0"]
    for _ in range(4000):
        form = rng.choice(list(FORMS.values()))
        data = bytearray(form if isinstance(form, bytes) else form.encode())
        for _ in range(rng.randint(1, 4)):
            at = rng.randint(0, len(data))
            data[at : at + rng.choice([0, 1, 1, 3, 30])] = rng.choice([*pieces, rng.randbytes(1)])
        try:
            cells = read(bytes(data))
        except InputError:
            continue
        assert cells.size and cells.dtype.kind in "biuf"
        was_read += 1
    assert was_read > 200
