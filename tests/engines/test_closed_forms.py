"""Lattices too large for a master equation, against exact results and the reference simulator."""

import pytest

from tests.reference import random_models
from tests.reference.agreement import LEVEL, assert_agrees, mean_agrees
from tests.reference.closed_forms import (
    ISING,
    finals,
    neighbour_products,
    onsager_correlation,
    poisson_p,
)
from tests.support import point

pytestmark = pytest.mark.slow
each_way = pytest.mark.parametrize("way", ["split", "serial", "alternating"])


@each_way
@pytest.mark.parametrize("move", [0.1, 3])
def test_logistic_walkers_settle_to_independent_poisson_counts(move, way):
    settings = {"space.shape": [40, 40], "parameters.mu": move, "initial": {"walker": 3}}
    counts = finals("logistic", settings, 25, 12, way)[:, 0]
    assert poisson_p(counts, 7) > LEVEL > poisson_p(counts, 7 * 1.03)
    assert mean_agrees(neighbour_products(counts - 7, (1, 2)), 0) > LEVEL


@each_way
def test_plants_that_ignore_each_other_settle_to_product_measure(way):
    settings = {"parameters.alpha12": 0, "parameters.alpha21": 0, "parameters.lambda": 1.5}
    ones = finals("neuhauser-pacala", settings, 25, 24, way) == 0
    shares = ones.mean(axis=(1, 2))
    assert mean_agrees(shares, 1 / 2.5) > LEVEL > mean_agrees(shares, 1 / (1 + 1.5 * 1.03))
    assert mean_agrees(neighbour_products(ones - 1 / 2.5, (1, 2)), 0) > LEVEL


@each_way
@pytest.mark.parametrize("temperature", [1.8, 3.2])
def test_an_ising_model_has_onsager_s_energy(temperature, way):
    settings = {"space.shape": [96, 96], "parameters.T": temperature}
    found = neighbour_products(1 - 2 * finals(ISING, settings, 100, 24, way), (1, 2))
    assert mean_agrees(found, onsager_correlation(temperature)) > LEVEL
    assert mean_agrees(found, onsager_correlation(temperature * 1.03)) < LEVEL


def test_hawks_and_doves_agree_with_the_reference_simulator():
    run = point("hawk-dove", {"space.shape": [9, 8], "run.until": 4, "run.seed": 1})
    assert_agrees(random_models.against_reference(run, 600))


@pytest.mark.parametrize("seed", range(2))
def test_a_random_model_agrees_with_the_reference_simulator(seed):
    assert_agrees(random_models.against_reference(random_models.process(seed), 1500))
