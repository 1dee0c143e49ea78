"""The PDE beside py-pde, each at the cheapest setting that reaches the same accuracy."""

import numpy as np

from hpcsim.engines.choose import make_engine
from tests.benchmarks.harness import Sample, Skip, benchmark, race, ratio, timed
from tests.support import point

UNTIL = 10.0
ACCURACY = 1e-5  # the largest relative error of any cell at the end
TOLERANCES = 10.0 ** np.arange(-2, -10, -0.5)
EQUATIONS = {
    "u": "laplace(u) / 4 + u * ((-0.6 * u + 0.9 * v) / (u + v) - 0.08 * (u + v))",
    "v": "laplace(v) / 4 + v * ((-0.9 * u + 0.7 * v) / (u + v) - 0.08 * (u + v))",
}


def _ours(side, tolerance):
    """The initial field, and a function that gives the seconds taken and the last field."""
    overrides = {"space.shape": [side, side], "initial.dove": {"poisson": 20}, "run.seed": 1}
    engine = make_engine(
        point("hawk-dove", overrides | {"run.approach": "pde", "run.tolerance": float(tolerance)})
    )

    def solve():
        engine.start(0)
        return timed(engine.advance, np.array([UNTIL]), np.empty((1, 2))), engine.snapshot()

    engine.start(0)
    return engine.snapshot(), solve


def _theirs(pde, start, adaptive, setting, equation):
    """py-pde's compiled Runge-Kutta, with the compiling left out of the time."""
    grid = pde.UnitGrid(start.shape[1:], periodic=True)
    state = pde.FieldCollection([pde.ScalarField(grid, layer) for layer in start])
    options = {"adaptive": True, "tolerance": setting} if adaptive else {"adaptive": False}
    solver = pde.solvers.RungeKuttaSolver(equation, backend="numba", **options)
    stepper = solver.make_stepper(state, dt=0.01 if adaptive else setting)

    def solve():
        state.data = start
        return timed(stepper, state, 0.0, UNTIL), state.data.copy()

    solve()
    return solve


@benchmark
def pde(quick):
    try:
        import pde
    except ImportError:
        raise Skip("py-pde is not installed") from None
    if quick:
        raise Skip("py-pde takes a minute to compile")
    side = 256
    start, exact = _ours(side, 1e-10)
    truth = exact()[1]

    def error(solve):
        return np.abs(solve()[1] / truth - 1).max()

    ours = next(s for _, s in (_ours(side, t) for t in TOLERANCES) if error(s) <= ACCURACY)
    # Each of py-pde's settings costs a compile, so one trial predicts the one that is needed.
    equation = pde.PDE(EQUATIONS)
    step = 0.1 * (ACCURACY / error(_theirs(pde, start, False, 0.1, equation))) ** 0.25
    tolerance = 1e-4 * ACCURACY / error(_theirs(pde, start, True, 1e-4, equation))
    solvers = {
        "hpcsim": ours,
        "py-pde's fixed step": _theirs(pde, start, False, UNTIL / np.ceil(UNTIL / step), equation),
        "py-pde's adaptive step": _theirs(pde, start, True, tolerance, equation),
    }

    def contender(solve):
        def once():
            seconds, field = solve()
            return Sample(seconds, UNTIL * side**2, field.mean())

        return once

    results = race({name: contender(solve) for name, solve in solvers.items()}, rounds=3)
    for peer in list(solvers)[1:]:
        errors = f"errors {error(ours):.0e}, {error(solvers[peer]):.0e}"
        work = f"hawk-dove PDE {side}x{side}, against {peer} ({errors})"
        yield ratio(work, results, "hpcsim", peer, at_least=1, within=1e-4, per="cell-times")
