import numpy as np
import pytest

import hpcsim
from hpcsim.errors import InputError
from tests.analyses.models import close, ring

# Independent sites go round six states, so the densities follow a linear system that noise drives.
STATES, STEP = "abcdef", 0.7
CLOCK = {
    "model": {
        "kind": "automaton",
        "species": list(STATES),
        "probabilities": {f"{a} -> {b}": STEP for a, b in zip(STATES, "bcdefa", strict=True)},
    },
    "space": {"shape": [30]},
    "initial": dict.fromkeys(STATES[1:], 1 / 6),
    "run": {"until": 3000, "replicates": 8, "seed": 1},
    "output": {"every": 1},
}
LOGISTIC = {"model": {"species": ["A"], "growth": {"A": "1 - A"}}, "initial": {"A": 0.1}}


def test_the_period_of_a_linear_stochastic_oscillator():
    frequency = np.linspace(0.05, 0.2, 5000)[:, None]
    modes = 1 - STEP + STEP * np.exp(2j * np.pi * np.arange(1, 6) / 6)
    power = (1 - abs(modes) ** 2) / abs(1 - modes * np.exp(-2j * np.pi * frequency)) ** 2
    (row,) = hpcsim.cycles(hpcsim.run(CLOCK), "a")["spectra"]
    assert row["cycle"] and close(row, "period", 1 / frequency[power.sum(axis=1).argmax(), 0])
    assert row["period_se"] < 0.01 * row["period"]


def test_noise_has_no_cycle():
    weeds = ring(0.05, 0.3, space={"shape": [200]}, run={"until": 2000}, output={"every": 1})
    result = hpcsim.cycles(hpcsim.run(weeds, {"run.replicates": 4}))
    (row,) = result["spectra"]
    assert (row["cycle"], row["period"], result["notes"]) == (False, None, [])


def test_a_solver_at_rest_has_no_cycle_and_a_forced_one_is_flagged():
    settings = {"run": {"approach": "ode", "until": 200}, "output.every": 0.25}
    assert hpcsim.cycles(hpcsim.run(LOGISTIC, settings))["spectra"][0]["cycle"] is False
    seasons = {"model.growth.A": "1 + 0.3 * sin(2 * pi * t / 7) - A"}
    result = hpcsim.cycles(hpcsim.run(LOGISTIC, settings | seasons))
    assert close(result["spectra"][0], "period", 7)
    assert any("imposed from outside" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("die", "output", "reason"),
    [(0.05, {"log_points": 50}, "evenly spaced"), (0.05, {"every": 10}, "32 output times")],
)
def test_data_that_cannot_tell_give_no_verdict(die, output, reason):
    data = hpcsim.run(ring(die, 0.3, space={"shape": [200]}, output=output))
    result = hpcsim.cycles(data)
    assert result["spectra"][0]["cycle"] is None and reason in result["notes"][0]
    with pytest.raises(InputError, match="must be a time"):
        hpcsim.cycles(data, transient=-1)
