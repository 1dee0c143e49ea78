"""Maps in run files: their paths, their shape, and the values that each use allows."""

from pathlib import Path

import numpy as np
import pytest

from hpcsim.errors import InputError
from hpcsim.spec.load import load_study, study_from_document
from tests.support import point

MAPS = {
    "island": [[1, 1, 0], [np.nan, 1, 1]],
    "rates": [[0.5, 2, np.nan], [-1, 1, 1]],
    "counts": [[3, 0, 0], [0, 1, 2]],
    "present": [[1, 0, 0], [0, 0, 1]],
    "sea": [[0, 0, np.nan], [0, 0, 0]],
    "wide": [[1, 1, 1, 1], [1, 1, 1, 1]],
    "line": [[1, 1, 0, 1]],
}


@pytest.fixture(autouse=True)
def maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, cells in MAPS.items():
        np.save(name, cells)


def file(name):
    return {"file": f"{name}.npy"}


def test_the_lattice_takes_the_maps_shape():
    run = point("logistic", {"space.habitat": "island.npy", "parameters.mu": file("rates")})
    assert run.space.shape == (2, 3)
    np.testing.assert_array_equal(run.parameters["mu"].values, MAPS["rates"])
    assert point({"use": "logistic", "initial": {"walker": file("counts")}}).space.shape == (2, 3)
    line = point("logistic", {"space.habitat": "line.npy", "space.shape": [4]})
    assert line.space.habitat.values.shape == (4,)


def test_a_sweep_over_landscapes_follows_each_shape():
    study = load_study("contact", {"sweep.space.habitat": ["island.npy", "wide.npy"]})
    assert [run.space.shape for run in study.points] == [(2, 3), (2, 4)]


def test_states_come_from_indices_or_from_presence():
    run = point("tolerance", {"initial": file("counts")})
    assert run.initial[0].states.values.tolist() == MAPS["counts"]
    run = point("sir", {"initial": {"R": file("present")}})
    assert run.initial[0].states.values.tolist() == [[2, 0, 0], [0, 0, 2]]


@pytest.mark.parametrize(
    "written", ["'maps\\trees.npy'", '"maps\\trees.npy"', '"./maps/trees.npy"']
)
def test_paths_start_from_the_file_that_names_them(written):
    Path("study/lib/maps").mkdir(parents=True)
    np.save("study/lib/maps/trees.npy", MAPS["wide"])
    Path("study/lib/base.toml").write_text(f'use = "voter"\nspace.habitat = {written}')
    Path("study/top.toml").write_text('use = "lib/base.toml"')
    assert list(load_study("study/top.toml").maps) == ["lib/maps/trees.npy"]


def test_two_files_with_one_name_stay_apart():
    Path("study").mkdir()
    np.save("study/counts.npy", MAPS["present"])
    Path("study/top.toml").write_text('use = "logistic"\nparameters.mu.file = "counts.npy"')
    run = point("study/top.toml", {"parameters.b": file("counts")})
    assert run.parameters["mu"].values.tolist() == MAPS["present"]
    assert run.parameters["b"].values.tolist() == MAPS["counts"]


def test_stored_maps_stand_in_for_lost_files():
    given = {"use": "voter", "space": {"habitat": "island.npy"}}
    study = load_study(given)
    Path("island.npy").unlink()
    assert load_study(given, stored_maps=study.maps).maps == study.maps
    assert study_from_document(study.document, study.maps).points[0].space == study.points[0].space


@pytest.mark.parametrize(
    ("model", "overrides", "cause"),
    [
        ("voter", {"space.habitat": "iland.npy"}, 'no such file. Did you mean "island.npy"'),
        ("voter", {"space.habitat": "sea.npy"}, "no usable site"),
        ("voter", {"space.habitat": "island.npy", "space.shape": [3, 2]}, r"\[2, 3\].*\[3, 2\]"),
        ("voter", {"space.habitat": "island.npy", "run.approach": "ode"}, "has no space"),
        ("voter", {"initial": file("counts")}, r"from 0 to 1, but site \[0, 0\] has 3"),
        ("sir", {"initial": {"I": file("present"), "R": file("present")}}, "claims a site"),
        ("sir", {"initial": {"I": file("present"), "R": 0.5}}, "either maps or shares"),
        ("sir", {"model.stir": "beta", "parameters.beta": file("counts")}, "one rate everywhere"),
        ("logistic", {"parameters.mu": file("rates")}, r"no data at site \[0, 2\]"),
        ("logistic", {"parameters.mu": file("wide"), "space.habitat": "island.npy"}, "one shape"),
        ("logistic", {"parameters.mu": file("counts"), "model.move.walker": "2 - mu"}, "mu = 3"),
        ("logistic", {"initial.walker": file("rates"), "space.habitat": "island.npy"}, "not whole"),
    ],
)
def test_the_cause_is_named(model, overrides, cause):
    with pytest.raises(InputError, match=cause):
        load_study(model, overrides)
