"""Each format gives the same cells, however it was saved, or a message that names the cause."""

import io
import random
import sys

import numpy as np
import pytest
import rasterio

from hpcsim.errors import InputError
from hpcsim.spec.maps.read import read_map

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
    profile = {"height": 4, "width": 3, "count": len(bands), "dtype": "float32", "nodata": -5}
    transform = rasterio.Affine(30, 0, 0, 0, -30 if north_up else 30, 0)
    with rasterio.MemoryFile() as file:
        with file.open(driver="GTiff", transform=transform, **profile) as tiff:
            tiff.write(np.nan_to_num(bands, nan=-5))
        return file.read()


@pytest.fixture
def read(tmp_path):
    def cells(content):
        path = tmp_path / "map"
        path.unlink(missing_ok=True)  # an earlier map may still be memory-mapped
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_map(path, cells.warnings.append)

    cells.warnings = []
    return cells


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
    "npy": npy(CELLS),
    "npy in Fortran order": npy(np.asfortranarray(CELLS, dtype=">f4")),
    "geotiff": geotiff([CELLS]),
    "geotiff with south up": geotiff([CELLS[::-1]], north_up=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_cells(read, form):
    np.testing.assert_array_equal(read(FORMS[form]), CELLS)
    assert bool(read.warnings) == ("padding" in form)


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
        ("x,y,value\n0,0,1\n0,1,1\n", "lists coordinates"),
        ("", "no numbers"),
        (b"PK\x03\x04", "office document"),
        (npy(np.array([{}], dtype=object)), "Python objects"),
        (npy(np.array(["a"])), "real numbers"),
        (npy(np.zeros((2, 2, 2, 2))), "1, 2 or 3 sides"),
        (npy(CELLS)[:-8], "damaged"),
        (geotiff([CELLS] * 3), "3 bands"),
        (geotiff([CELLS])[:60], "damaged TIFF"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_the_cause_is_named(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_arrays_are_memory_mapped(read):
    assert isinstance(read(npy(CELLS)), np.memmap)


def test_geotiff_without_rasterio_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="pip install rasterio"):
        read(FORMS["geotiff"])


def test_damaged_maps_are_read_or_refused(read):
    rng, was_read = random.Random(1), 0
    pieces = [b"", b",", b";", b"\n", b" ", b"\t", b'"', b"-", b"e", b"0", b"1", b"inf", b"\0"]
    for _ in range(2500):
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
