import numpy as np
import pytest

import hpcsim
from hpcsim.errors import InputError
from tests.analyses.models import close, ring, sizes

STOP = {"stop_when_extinct": ["weed"]}


def settled(sites, die, spread):
    """The exact density and lifetime of a small ring's survivors, from its transition matrix."""
    states = (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1
    seeded = np.roll(states, 1, axis=1) | np.roll(states, -1, axis=1)
    chance = np.where(states, 1 - die, spread * seeded)[:, None]
    moves = np.where(states, chance, 1 - chance).prod(axis=2)[1:, 1:]
    values, vectors = np.linalg.eig(moves.T)
    shares = np.abs(vectors[:, values.real.argmax()])
    density = states[1:].mean(axis=1)
    mean, square = (shares @ density**k / shares.sum() for k in (1, 2))
    return mean, square - mean**2, 1 / (1 - values.real.max())


@pytest.mark.parametrize("stop", [STOP, {}])
def test_surviving_moments_match_the_transition_matrix(stop):
    data = hpcsim.run(
        ring(0.2, 0.3, space={"shape": [6]}, run={"replicates": 600, "until": 400, **stop})
    )
    result = hpcsim.scaling(data)
    (row,) = result["points"]
    for name, truth in zip(("mean", "variance", "lifetime"), settled(6, 0.2, 0.3), strict=True):
        assert close(row, name, truth)
    assert row["mean_se"] < 0.01 * row["mean"]
    assert "only one size" in result["notes"][0]


@pytest.fixture(scope="module")
def persistent():
    sweep = sizes(100, 200, 400) | {"parameters.spread": [0.7, 0.8, 0.9]}
    return hpcsim.run(ring(0.2, run={"until": 2000, "replicates": 2}, sweep=sweep))


def test_variance_falls_as_one_over_size_and_these_curves_do_not_cross(persistent):
    result = hpcsim.scaling(persistent)
    assert [close(law, "exponent", -1) for law in result["variance"]] == [True] * 3
    assert max(law["exponent_se"] for law in result["variance"]) < 0.05
    assert result["crossings"] == result["critical"] == []
    assert any("do not cross" in note for note in result["notes"])


def test_two_sizes_are_too_few(persistent):
    result = hpcsim.scaling(persistent.sel(point=[0, 3]))
    assert result["variance"] == []
    assert "at least 3 sizes" in result["notes"][0]


def test_a_run_too_short_for_error_bars_says_so():
    result = hpcsim.scaling(hpcsim.run(ring(0.02, space={"shape": [500]})))
    assert result["points"][0]["mean_se"] is None
    assert "Add replicates" in result["notes"][0]


def test_a_seed_that_fills_a_line_spreads_with_exponent_one():
    seed = {"weed": 0, "region": [{"from": [0], "to": [1], "weed": 1}]}
    model = ring(0, 0.5, space={"shape": [900]}, run={"until": 400, "replicates": 50}, initial=seed)
    (row,) = hpcsim.scaling(hpcsim.run(model), "weed", dynamic=True)["points"]
    assert close(row, "density_exponent", 1)
    assert row["density_exponent_se"] < 0.02


def test_dead_runs_count_as_zero_in_a_decay():
    data = hpcsim.run(ring(0.1, run={"replicates": 400, **STOP}))
    (row,) = hpcsim.scaling(data, dynamic=True)["points"]
    curve = row["density"]
    assert abs(curve["mean"][35] - 0.9**35) < 3.5 * curve["se"][35]
    assert row["density_bends"] == row["survival_bends"] == "down"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "sprd"}, "not swept"),
        ({"against": "shape"}, "tunes the transition"),
        ({"transient": -1}, "0 or more"),
        ({"species": "wed"}, "Did you mean"),
    ],
)
def test_bad_options_are_refused(persistent, options, message):
    with pytest.raises(InputError, match=message):
        hpcsim.scaling(persistent, **options)
