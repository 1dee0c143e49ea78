"""The time, means and `run.refresh` as people write them."""

import pytest

from hpcsim.errors import InputError
from hpcsim.spec.describe import describe
from hpcsim.spec.load import load_study
from hpcsim.spec.losses import lost_for_good_in
from tests.support import point


def document(rate, **run):
    model = {"species": ["A", "B"], "rates": {"0 -> A": rate, "A -> 0": 1, "B -> 0": 1}}
    return {"model": model, "initial": {"A": 1}, "space": {"shape": [2048, 2048]}, "run": run}


@pytest.mark.parametrize(
    ("rate", "run", "words"),
    [
        ("mean(A)", {"method": "split"}, "run.refresh"),
        ("mean(A)", {"refresh": 0}, "run.refresh"),
        ("mean(A * B)", {}, "a species, a group, or a sum"),
        ("mean(t)", {}, "a species, a group, or a sum"),
        ("mean(A + A)", {}, "twice"),
        ("mean(A, B)", {}, "one argument"),
        ("sin(t)", {}, "0 -> A.* t = 3.[12]"),
        ("sqrt(50 - t)", {}, "0 -> A.* t = 50"),
    ],
)
def test_what_cannot_run_is_refused_with_the_reason(rate, run, words):
    with pytest.raises(InputError, match=words):
        point(document(rate, **run))


def test_a_rate_need_only_hold_while_the_run_lasts():
    assert point(document("sin(t)", until=3)).changing == ["t"]


def test_only_a_mean_that_is_held_lets_ranks_share_the_lattice():
    assert point(document("mean(A)")).method == "serial"
    assert point(document("mean(A)", refresh=0.1)).method == point(document("t")).method == "split"


def test_a_refresh_without_a_mean_is_pointed_out():
    assert any("no rate reads mean" in w for w in load_study(document("t", refresh=1)).warnings)
    assert "0.25" in str(describe(load_study(document("mean(A)", refresh=0.25))))


@pytest.mark.parametrize(
    ("rate", "lost"),
    [
        ("mean(A)", True),
        ("mean(A) * (1 + sin(t)) + frac(A) * t", True),
        ("mean(A + B)", False),
        ("1 - min(mean(A), 1)", False),
        ("(t > 70.1) * (t < 70.2)", False),
        ("exp(x / 1000) * (2 + sin(t)) * frac(A)", True),
        ("exp(y / 100) * t * near(A) + exp(t) * mean(A)", True),
        ("1.001^y * (frac(A) + (t > 70.1) * (t < 70.2))", False),
    ],
)
def test_which_species_are_lost_for_good(rate, lost):
    run = point(document(rate))
    assert ("A" in lost_for_good_in(run)) == lost
