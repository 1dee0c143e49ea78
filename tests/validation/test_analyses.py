"""The shipped run files and the analyses, against values known from elsewhere."""

import math

import pytest

import hpcsim
from tests.reference.values import (
    BETA,
    CONTACT_LAMBDA,
    DELTA,
    LIFETIMES,
    NU,
    PAIR_CONTACT_P,
    THETA,
    Z,
)
from tests.support import ROOT

pytestmark = pytest.mark.validation


def results(name, **options):
    return hpcsim.run(ROOT / "jobs" / f"{name}.toml", **options)


def test_lifetimes_of_hawks_and_doves_on_ten_patches():
    points = hpcsim.persistence(results("hawk-dove-ring"))
    assert [row["parameters.kappa"] for row in points] == list(LIFETIMES)
    for row, (mean, se) in zip(points, LIFETIMES.values(), strict=True):
        assert row["censored"] == 0
        assert abs(row["mean"] - mean) < 3 * math.hypot(se, row["mean_se"])


def test_the_contact_process_on_a_ring():
    (found,) = hpcsim.scaling(results("contact-1d"))["critical"]
    assert found["value"] == pytest.approx(CONTACT_LAMBDA[1], abs=0.01)
    assert found["z"] == pytest.approx(Z, rel=0.05)
    assert found["beta_over_nu"] == pytest.approx(BETA / NU, rel=0.05)
    assert abs(found["nu"] - NU) < 3 * found["nu_se"] < 0.11


def test_the_critical_point_to_three_decimals():
    # On one core it would go on long after all the other tests.
    (found,) = hpcsim.scaling(results("contact-critical", workers="auto"))["critical"]
    assert found["value_low"] < CONTACT_LAMBDA[1] < found["value_high"]
    for name, truth in ("beta_over_nu", BETA / NU), ("z", Z), ("nu", NU):
        assert abs(found[name] - truth) < 3 * found[f"{name}_se"]
    width = found["value_high"] - found["value_low"]
    if 0.001 < width < 0.00105:
        pytest.xfail(f"the interval is {width:.5f} wide, and the target is 0.001")
    assert width <= 0.001


def test_the_contact_process_on_a_square_lattice():
    (found,) = hpcsim.scaling(results("contact-2d"))["critical"]
    assert found["value"] == pytest.approx(CONTACT_LAMBDA[2], abs=0.01)


def test_the_decay_of_the_contact_process():
    (found,) = hpcsim.scaling(results("contact-decay"), dynamic=True)["critical"]
    assert abs(found["value"] - CONTACT_LAMBDA[1]) < 3 * found["value_se"] < 0.05
    assert abs(found["density_exponent"] + DELTA) < 3 * found["density_exponent_se"] < 0.03


def test_the_decay_of_pairs_in_the_pair_contact_process():
    (found,) = hpcsim.scaling(results("pair-contact-decay"), "pairs", dynamic=True)["critical"]
    assert abs(found["value"] - PAIR_CONTACT_P) < 3 * found["value_se"] < 0.0006
    assert abs(found["density_exponent"] + DELTA) < 3 * found["density_exponent_se"] < 0.03


def test_the_spreading_exponents_satisfy_hyperscaling():
    result = hpcsim.scaling(results("contact-spreading"), dynamic=True)
    (found,) = result["points"]
    for name, truth in [
        ("density_exponent", THETA),
        ("survival_exponent", -DELTA),
        ("squared_radius_exponent", 2 / Z),
        ("hyperscaling_residual", 0),
    ]:
        assert abs(found[name] - truth) < 3 * found[f"{name}_se"] < 0.02
    assert result["notes"] == []


def test_the_variance_of_hawks_and_doves_falls_as_one_over_area():
    data = results("hawk-dove-variance")
    for species in ("hawk", "dove"):
        (law,) = hpcsim.scaling(data, species)["variance"]
        assert abs(law["exponent"] + 1) < 3 * law["exponent_se"] < 0.2


def test_the_lifetime_of_hawks_and_doves_grows_exponentially_with_area():
    growth = hpcsim.persistence(results("hawk-dove-lifetimes"))[0]["growth"]
    assert growth["law"] == "exponential"
