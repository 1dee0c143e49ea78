"""Many runs' snapshots are read with the file opened once, wherever they lie."""

from contextlib import closing
from unittest import mock

import h5py
import numpy as np
import pytest

import hpcsim
from hpcsim.analyses import ensemble
from hpcsim.analyses.stored import Stored
from hpcsim.errors import InputError
from hpcsim.store import reader, results
from tests.campaign.studies import RING, interrupted


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.setattr("hpcsim.campaign.stopping.GRACE_SECONDS", 0)
    return tmp_path / "out.h5"


def test_more_runs_take_no_more_opens(out):
    hpcsim.run(RING, out).close()
    opens = []
    for chosen in {"point": 0, "replicate": 0}, {}:
        with mock.patch.object(results, "open_results", wraps=results.open_results) as opener:
            hpcsim.patches(out, **chosen)
        opens.append(opener.call_count)
    assert opens[0] == opens[1]


def test_a_sweep_builds_its_model_once_and_reads_alike_in_any_blocks(out, monkeypatch):
    data = hpcsim.run(RING)
    ensemble._model.cache_clear()
    with mock.patch.object(ensemble, "build_model", wraps=ensemble.build_model) as builder:
        hpcsim.persistence(data)
    assert builder.call_count == 1
    for points in 0, 2:
        monkeypatch.setattr(ensemble, "_BLOCK_BYTES", points * data.density[0].nbytes)
        table = ensemble.Table(data.density.variable)
        for point in 2, 0, 1:
            np.testing.assert_array_equal(table[point, :, :3, 1], data.density[point, :, :3, 1])


@pytest.mark.parametrize("again", [{"resume": True}, {"force": True}], ids=["resumed", "replaced"])
def test_a_pass_follows_its_own_job_and_no_other(out, again):
    interrupted(RING, out, 20)
    expected = hpcsim.load(out, (0, 0)).state.values
    with closing(Stored(out, 0, 0, None).runs(0)) as runs:
        _, states = next(runs)
        hpcsim.run(RING, out, **again).close()
        if "resume" in again:
            np.testing.assert_array_equal(list(states), expected)
        else:
            with pytest.raises(InputError, match="was replaced"):
                list(states)


@pytest.mark.parametrize("few", [0, reader._FEW_VALUES], ids=["in parts", "whole"])
def test_a_list_and_a_number_select_alike_in_work_files_and_in_results(out, few, monkeypatch):
    monkeypatch.setattr(reader, "_FEW_VALUES", few)
    interrupted(RING, out, 20)
    for _ in range(2):
        with hpcsim.load(out, (0, 0)) as shots:
            parts = [shots.state[key].values for key in ([-1, 0], np.s_[::-1, 1, [7, 2]])]
            np.testing.assert_array_equal(parts[0], shots.state.values[[-1, 0]])
            np.testing.assert_array_equal(parts[1], shots.state.values[::-1, 1][:, [7, 2]])
        hpcsim.run(RING, out, resume=True).close()


def test_a_run_that_has_lost_its_snapshots_is_not_passed_over(out):
    hpcsim.run(RING, out).close()
    with h5py.File(out, "r+") as file:
        del file["snapshots/0-1/state"]
    with pytest.raises(InputError, match="no snapshots of point 0, replicate 1"):
        hpcsim.patches(out)
