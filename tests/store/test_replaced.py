"""A Dataset keeps its own values, or raises, once its file has been replaced."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr

import hpcsim
from hpcsim.errors import InputError
from hpcsim.store import read
from tests.campaign.studies import RING, interrupted

pytestmark = pytest.mark.filterwarnings("error")

DECAY = {
    "model": {"species": ["A"], "rates": {"A -> 0": "d"}},
    "parameters": {"d": 0},
    "initial": {"A": 3},
    "run": {"approach": "ode", "until": 2},
}


def evicted(data):
    """xarray keeps only so many files open, and opens the others again by name."""
    with xr.set_options(file_cache_maxsize=1):
        hpcsim.load(data.encoding["source"], snapshots=(0, 1))
    return data


def closed(data):
    data.close()
    return data


def test_small_results_keep_their_values(tmp_path):
    rates = [0, 0.5, 1]
    with xr.set_options(file_cache_maxsize=1):
        results = [
            hpcsim.run(DECAY, {"parameters.d": d}, tmp_path / "a.h5", force=True) for d in rates
        ]
    for rate, data in zip(rates, results, strict=True):
        for same in (pickle.loads(pickle.dumps(data)), data):
            assert same.density[0, 0, -1, 0] == pytest.approx(3 * np.exp(-2 * rate), rel=1e-5)


@pytest.mark.parametrize("snapshots", [None, (0, 0)], ids=["tables", "snapshots"])
@pytest.mark.parametrize(
    "reopened",
    [
        closed,
        evicted,
        lambda data: pickle.loads(pickle.dumps(closed(data))),
        lambda data: copy.deepcopy(closed(data)),
    ],
    ids=["closed", "evicted", "pickled", "copied"],
)
def test_lazy_values_come_from_their_own_file_or_not_at_all(
    reopened, snapshots, tmp_path, monkeypatch
):
    monkeypatch.setattr(read, "_EAGER_BYTES", 0)
    out = tmp_path / "out.h5"
    hpcsim.run(RING, out).close()
    expected = hpcsim.load(out, snapshots).load()
    xr.testing.assert_identical(reopened(hpcsim.load(out, snapshots)), expected)
    stale = reopened(hpcsim.load(out, snapshots))
    stale.close()
    hpcsim.run(RING, {"run.seed": 8}, out, force=True).close()
    with pytest.raises(InputError, match="has been replaced"):
        stale.load()


def test_snapshots_in_the_work_folder_follow_their_job_and_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcsim.campaign.stopping.GRACE_SECONDS", 0)
    out = tmp_path / "out.h5"
    interrupted(RING, out, 20)
    early, late, stale = (hpcsim.load(out, snapshots=(0, 0)) for _ in range(3))
    early.load()
    hpcsim.run(RING, out, resume=True).close()
    xr.testing.assert_identical(late, early)
    hpcsim.run(RING, {"run.seed": 8}, out, force=True).close()
    with pytest.raises(InputError, match="has been replaced"):
        stale.load()
