"""The derived equations are those that the papers print."""

import pytest
import sympy
from sympy import exp

import hpcsim

u, v, a, b, c, d, e, f, kappa, mu = sympy.symbols("hawk dove a b c d e f kappa mu")
N = sympy.Symbol("|N|")


def derived(model, approach, overrides=None):
    equations = hpcsim.transform(model, overrides, approach=approach)["equations"]
    assert all(equation["closed_form"] for equation in equations.values())
    return list(equations.values())


def assert_equal(equations, printed):
    for equation, expected in zip(equations, printed, strict=True):
        assert sympy.simplify(sympy.together(equation["sympy"] - expected)) == 0


MEAN_FIELD = [
    u * (a * u / (u + v) + b * v / (u + v) - kappa * (u + v)),
    v * (c * u / (u + v) + d * v / (u + v) - kappa * (u + v)),
]


@pytest.mark.parametrize("count_self", [True, False])
def test_durrett_levin_1(count_self):
    assert_equal(derived("hawk-dove", "ode", {"model.count_self": count_self}), MEAN_FIELD)


def test_durrett_levin_2_has_diffusion_1_at_jump_rate_4():
    equations = derived("hawk-dove", "pde")
    assert_equal(equations, MEAN_FIELD)
    assert [equation["jumps"]["sympy"].subs(mu, 4) / 4 for equation in equations] == [u, v]


def test_durrett_levin_4_corrected():
    h = (1 - exp(-N * (u + v))) / (N * (u + v))
    p, q, crowding = u / (u + v), v / (u + v), kappa * (1 + u + v)
    printed = [
        u * (a * (h + (1 - h) * p) + b * (1 - h) * q - crowding),
        v * (c * (1 - h) * p + d * (h + (1 - h) * q) - crowding),
    ]
    assert_equal(derived("hawk-dove", "poisson-pde"), printed)


def test_durrett_levin_5_corrected():
    r, s = sympy.symbols("r s")
    g = 1 - exp(-N * (u + v))
    model = {
        "use": "hawk-dove",
        "parameters": {"r": 0.1, "s": 0.2},
        "model": {
            "count_self": False,
            "growth": {
                "hawk": "r + a * frac(hawk) + b * frac(dove)",
                "dove": "s + c * frac(hawk) + d * frac(dove)",
            },
        },
    }
    printed = [
        u * (r + g * (a * u + b * v) / (u + v) - kappa * (u + v)),
        v * (s + g * (c * u + d * v) / (u + v) - kappa * (u + v)),
    ]
    assert_equal(derived(model, "poisson-pde"), printed)


def test_neuhauser_pacala_1_2():
    one, two, lam, a12, a21 = (
        sympy.Symbol(n) for n in ["one", "two", "lambda", "alpha12", "alpha21"]
    )
    bracket = 1 - lam * a12 - one * (1 + lam - a21 - lam * a12)
    printed = one * (1 - one) / (lam * (1 - one) + one) * bracket
    first, second = (eq["sympy"].subs(two, 1 - one) for eq in derived("neuhauser-pacala", "ode"))
    assert sympy.cancel(first - printed) == 0
    assert sympy.cancel(first + second) == 0


@pytest.mark.parametrize("approach", ["pde", "poisson-pde"])
def test_cantrell_cosner_4_8(approach):
    u1, u2 = sympy.symbols("predator prey")
    printed = [(e * c * N * u2 - d - f * N) * u1, (a - b * u2 - c * N * u1) * u2]
    assert_equal(derived("predator-prey", approach), printed)
