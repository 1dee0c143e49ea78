"""What commit cdc1043 stored still opens, and its stopped runs and lifetimes go on."""

import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcsim
from tests.campaign.studies import assert_same, contents, stopping_after, work_files
from tests.rare.systems import errors_off
from tests.reference.master import quasi_stationary
from tests.release.record_format_2 import LIFETIMES, STOP, STUDIES
from tests.release.test_release import assert_holds
from tests.support import point

#: Their rates may have other bounds today, and a noise is thinned.
ANOTHER_SAMPLE = [name for name in STUDIES if name.startswith(("kernel", "seasons"))]
ANOTHER_SAMPLE += ["noise", "noise-split", "weather"]


#: Most need a kernel of their own, so CI takes one of each kind, and `make validate` the rest.
_MARKS = {"states": (), "weather": ()}
_MARKS |= dict.fromkeys(["clocks", "tries", "memory", "kernel-split", "waiting"], pytest.mark.slow)


def each(names):
    cases = [pytest.param(name, marks=_MARKS.get(name, pytest.mark.validation)) for name in names]
    return pytest.mark.parametrize("name", cases)


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).with_name("format-2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def resumed(name):
    path = f"{name}-stopped.h5"
    assert work_files(path, "checkpoints")
    with hpcsim.load(path) as data:
        assert not data.complete and data.end_time.values[0, -1] == STOP
    hpcsim.run(path, path, resume=True).close()
    return path


@pytest.mark.parametrize("name", STUDIES)
def test_results_open_whole(name):
    assert_holds(f"{name}.h5", f"{name}.h5")


@each(name for name in STUDIES if name not in ANOTHER_SAMPLE)
def test_a_stopped_run_resumes_to_the_same_result(name):
    assert_same(resumed(name), contents(f"{name}.h5"))


@each(ANOTHER_SAMPLE)
def test_a_run_under_other_bounds_goes_on_as_another_sample(name):
    assert_holds(path := resumed(name), f"{name}.h5", until=STOP)
    with hpcsim.load(path) as new, hpcsim.load(f"{name}.h5") as old:
        assert new.complete
        np.testing.assert_array_equal(new.density[:, :-1], old.density[:, :-1])
        # Neither the step from the checkpoint, the end nor the work stands out among the others.
        for measure in (
            lambda data: data.density.diff("time").sel(time=STOP + 0.25),
            lambda data: data.density.isel(time=-1),
            lambda data: data.events,
        ):
            usual, found = measure(old).values[0], measure(new).values[0, -1]
            assert (abs(found - usual.mean(axis=0)) < 5 * usual.std(axis=0, ddof=1)).all()


@pytest.mark.parametrize("name", LIFETIMES)
def test_lifetimes_open_whole(name):
    (row,) = hpcsim.persistence(f"{name}.h5")
    with h5py.File(f"{name}.h5") as file:
        assert row["mean"] == pytest.approx(1 / np.nanmean(file["loss_rate"]), rel=0.02)
    assert row["way"] == ("splitting" if name == "splitting" else "waiting")


@each(["waiting", "splitting"])
def test_a_stopped_lifetime_resumes_to_the_same_result(name):
    path = f"{name}-stopped.h5"
    found = hpcsim.lifetime(path, output=path, resume=True)
    np.testing.assert_equal(found, hpcsim.persistence(f"{name}.h5"))


@pytest.mark.validation
def test_a_lifetime_under_other_bounds_goes_on_through_another_stop_to_the_true_value():
    path = "pairs-stopped.h5"
    with stopping_after(45):
        assert hpcsim.lifetime(path, output=path, resume=True)[0]["unfinished"]
    (row,) = hpcsim.lifetime(path, output=path, resume=True)
    truth = quasi_stationary(point(LIFETIMES["pairs"][0]), ["occupied"], 99).lifetime
    assert errors_off(row, "mean", truth) < 4
