"""Records under the approaches with densities, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import hpcsim
from hpcsim import catalog
from hpcsim.engines import choose
from hpcsim.errors import InputError
from hpcsim.spec.approaches import why_not
from hpcsim.spec.lowering import channels_of
from hpcsim.spec.recording import Events, Recording
from hpcsim.spec.run import ODES
from hpcsim.store.traces import Status
from tests.campaign.studies import interrupted
from tests.engines.deterministic import solve
from tests.records.studies import CONTACT, assert_same_bits
from tests.support import point

SLOW, LONG = pytest.mark.slow, pytest.mark.validation
BIRTHS, DEATHS, MOVES = "A -> 2 A", "A -> 0", "A | 0 -> 0 | A"
#: Growth changes sign as the seasons pass, and the rate of moves is nothing that a density shows.
SEASONS = {
    "model": {
        "species": ["A"],
        "growth": {"A": "r * cos(t)"},
        "move": {"A": "mu * (1 + (t > 1.37))"},
    },
    "parameters": {"r": 0.5, "mu": 0.25},
    "space": {"shape": [5, 4]},
    "initial": {"A": 2},
    "run": {"until": 6, "seed": 1},
    "output": {
        "every": 0.75,
        "record": {
            "births": {"events": BIRTHS},
            "deaths": {"events": DEATHS},
            "moves": {"events": MOVES},
        },
    },
}
CULL = [{"time": 1.5, "every": 2.25, "survive": {"A": 0.5}}]


def run(model, approach, record=None, **more):
    settings = {"run.approach": approach, "run.seed": 1, "output.snapshots": []}
    settings |= {"output.record": record} if record else {}
    settings |= {key.replace("__", "."): value for key, value in more.items()}
    return hpcsim.run(model, settings).squeeze(["point", "replicate"])


def of(data, name, variable="density"):
    return data[variable].sel(species=name).values


@pytest.mark.parametrize("approach", ["ode", "mean-field", "pair", pytest.param("pde", marks=LONG)])
def test_cases_are_the_susceptibles_that_have_gone(approach):
    record = {"cases": {"events": "S -> I"}, "both": {"events": ["S -> I", "I -> R"]}}
    data = run("sir", approach, record, run__until=10, output__every=0.7, space__shape=[20, 30])
    gone = of(data, "S", "total")[0] - of(data, "S", "total")
    assert gone[-1] > 300
    np.testing.assert_allclose(data["record.cases"], gone, 1e-7)
    np.testing.assert_allclose(data["record.both"], gone + of(data, "R", "total"), 1e-7)


@pytest.mark.parametrize("approach", ["ode", "poisson-ode"])
def test_logistic_births_have_their_closed_form(approach):
    record = {"up": {"events": "walker -> 2 walker"}, "down": {"events": "2 walker -> walker"}}
    data = run("logistic", approach, record, run__until=300, output__every=7)
    births = 1e4 * 7 * np.log1p(0.02 / 7 * np.expm1(0.7 * data.time.values))
    np.testing.assert_allclose(data["record.up"], births, 1e-9)
    gain = of(data, "walker", "total") - 200
    np.testing.assert_allclose(data["record.up"] - data["record.down"], gain, 1e-7)


@pytest.mark.parametrize(
    ("approach", "culls", "error"),
    [
        ("ode", False, 1e-9),
        ("poisson-ode", True, 1e-9),
        pytest.param("pde", True, 1e-5, marks=SLOW),
        pytest.param("poisson-pde", False, 1e-5, marks=LONG),
    ],
)
def test_counts_follow_kinks_and_jumps_that_the_densities_do_not_show(approach, culls, error):
    data = run(SEASONS, approach, intervention=CULL * culls)

    def total(t):
        return 40 * math.exp(0.5 * math.sin(t)) / 2 ** (culls * sum(t > at for at in (1.5, 3.75)))

    rates = {
        "births": lambda t: max(0.5 * math.cos(t), 0) * total(t),
        "deaths": lambda t: max(-0.5 * math.cos(t), 0) * total(t),
        "moves": lambda t: 0.25 * (1 + (t > 1.37)) * total(t),
    }
    kinks = [1.37, 1.5, math.pi / 2, 3.75, 3 * math.pi / 2]
    for name, rate in rates.items():
        expected = [quad(rate, 0, end, points=kinks)[0] for end in data.time.values]
        np.testing.assert_allclose(data[f"record.{name}"], expected, error, error)


@pytest.mark.parametrize("approach", ["ode", pytest.param("pde", marks=SLOW)])
def test_counts_alter_no_density_and_ignore_outputs_and_resumes(approach, tmp_path):
    document = SEASONS | {"intervention": CULL, "initial": {"A": {"poisson": 2}}}
    document["run"] = SEASONS["run"] | {"approach": approach}
    data = hpcsim.run(document)
    assert_same_bits(data, hpcsim.run(document, {"output.record": {}}))
    assert_same_bits(hpcsim.run(document, {"output.every": 0.125}).sel(time=data.time), data)
    assert 0 < interrupted(document, tmp_path / "out.h5", 8).end_time.item() < 6
    with hpcsim.run(document, tmp_path / "out.h5", resume=True) as resumed:
        assert_same_bits(resumed, data)


@LONG
@pytest.mark.parametrize("model", [name for name in catalog.names() if point(name).model.rules])
def test_the_counts_of_all_rules_balance_the_totals(model):
    base = point(model, {"run.until": 3, "output.snapshots": []})
    channels, records = channels_of(base.model), {}
    changes = [sum(site.net(len(base.model.species)) for site in one.sites) for one in channels]
    for number, one in enumerate(channels):
        records |= {
            f"{number}": Events((number,)),
            f"-{number}": Events((), (number,) * one.signed),
        }
    for approach in (one for one in ODES if not why_not(base, one)):
        counting = replace(base, approach=approach, method=None, recording=Recording(records))
        engine, density = solve(counting, [0, 3])
        counts = engine.event_counts().reshape(-1, 2) @ [1, -1] / engine.sites
        gain = (density[1] - density[0])[: len(base.model.species)]
        np.testing.assert_allclose(counts @ changes, gain, 1e-7, 1e-8, err_msg=approach)


def test_a_harvest_that_has_used_a_species_up_counts_what_arrives():
    model = {"species": ["A"], "rates": {"0 -> A": 0.25, "A -> 0": "1 / A"}}
    document = {"model": model, "space": {"shape": [10]}, "initial": {"A": 1.5}}
    data = run(document, "ode", {"taken": {"events": DEATHS}}, run__until=5, output__every=0.7)
    time = data.time.values
    np.testing.assert_allclose(data["record.taken"], 10 * np.minimum(time, 1.5 + time / 4), 1e-6)


def test_a_rate_need_exist_only_up_to_the_last_output():
    data = run(SEASONS, "ode", model__move__A="4 * mu * sqrt(6 - t)", parameters__r=0)
    moves = 40 * (6**1.5 - (6 - data.time.values) ** 1.5) / 1.5
    np.testing.assert_allclose(data["record.moves"], moves, 1e-9)


@pytest.mark.filterwarnings("ignore:.*takes it at the mean")
@pytest.mark.parametrize("approach", ["ode", "mean-field", "pair"])
def test_an_automatons_counts_balance_its_map(approach):
    chances = {"off -> on": "0.5 * frac(on)^2 + 0.1 * (t < 4)", "on -> off": 0.2}
    model = {"kind": "automaton", "species": ["off", "on"], "probabilities": chances}
    record = {"up": {"events": "off -> on"}, "down": {"events": "on -> off"}, "share": "on"}
    data = run({"model": model}, approach, record, run__until=130, output__every=1)
    total = of(data, "on", "total")
    np.testing.assert_allclose(data["record.down"][1:], 0.2 * total.cumsum()[:-1], 1e-12)
    np.testing.assert_allclose(data["record.up"] - data["record.down"], total, 1e-9, 1e-9)
    np.testing.assert_allclose(data["record.share"], of(data, "on"), 1e-12)


@pytest.mark.parametrize("approach", ["poisson-ode", pytest.param("poisson-pde", marks=LONG)])
def test_expressions_are_poisson_moments(approach):
    record = {"square": "walker^2", "held": "walker > 0", "cross": "walker * near(walker)"}
    settings = {"run__until": 3, "output__every": 1, "space__shape": [4, 4], "initial__walker": 1}
    data = run("logistic", approach, record, **settings)
    u = of(data, "walker")
    np.testing.assert_allclose(data["record.square"], u + u**2, 1e-9)
    np.testing.assert_allclose(data["record.held"], -np.expm1(-u), 1e-9)
    np.testing.assert_allclose(data["record.cross"], u + 9 * u**2, 1e-9)


def test_births_are_averaged_apart_from_deaths():
    document = SEASONS | {"model": {"species": ["A"], "growth": {"A": "r * (3 - A)"}}}
    document |= {"parameters": {"r": 0.5}, "output": {"every": 2}}
    data = run(document, "poisson-ode", {"births": {"events": BIRTHS}})  # it rests at 2
    np.testing.assert_allclose(data["record.births"], data.time * 40 * 0.5 * 4 / math.e**2, 1e-9)


@pytest.mark.parametrize("changes", [[], [{"time": 1.5, "survive": {"occupied": 0.5}}]])
def test_expressions_of_states_follow_their_approach(changes):
    record = {"pairs": "occupied * frac(occupied)", "alone": "occupied * (near(occupied) == 0)"}
    settings = {"run__until": 3, "output__every": 1, "intervention": changes}
    for approach, alone in [("ode", 0), ("mean-field", 1)]:
        data = run("contact", approach, record, **settings)
        u = of(data, "occupied")
        np.testing.assert_allclose(data["record.pairs"], u**2, 1e-12)
        np.testing.assert_allclose(data["record.alone"], alone * u * (1 - u) ** 4, 1e-12)
    data = run("contact", "pair", record, **settings)
    engine, _ = solve(point("contact", {"run.approach": "pair", "intervention": changes}), [3])
    (_, mixed), (_, both) = engine.pairs()[..., 0]
    assert both > 1.1 * (u := mixed + both) ** 2
    assert data["record.pairs"][-1] == pytest.approx(both, 1e-12)
    assert data["record.alone"][-1] == pytest.approx(u * (mixed / u) ** 4, 1e-12)


@pytest.mark.parametrize(
    "approach", ["ode", *(pytest.param(one, marks=LONG) for one in ("mean-field", "pair", "pde"))]
)
def test_expressions_and_conditions_read_all_that_changes(approach):
    noise = {"noise": "normal", "mean": 2, "sd": 0.2, "every": 0.4}
    record = {"mixed": "lambda * t + mean(occupied) * sites", "now": "z0 * empty", "z0": "z0"}
    settings = {"run.approach": approach, "run.until": 3, "run.seed": 1, "run.replicates": 2}
    settings |= {"output.every": 0.3, "output.snapshots": [], "output.record": record}
    document = {"use": "contact", "parameters": {"z0": noise}, "space": {"shape": [4, 5]}}
    document["sweep"] = {"parameters.lambda": [2, 3]}
    free = hpcsim.run(document, settings)
    mixed = free.total.sel(species="occupied") + free["parameters.lambda"] * free.time
    np.testing.assert_allclose(free["record.mixed"], mixed, 1e-12)
    assert free["record.z0"].std("time").min() > 0.02
    empty = free.density.sel(species="empty")
    np.testing.assert_allclose(free["record.now"], free["record.z0"] * empty, 1e-12)

    condition = "(mixed - mean(occupied) * sites > lambda + 4.1) * (t > 1)"
    data = hpcsim.run(document, settings | {"run.stop_when": condition})
    np.testing.assert_allclose(data.end_time, [[3, 3], [2.4, 2.4]])
    assert data.status.values[:, 0].tolist() == [Status.REACHED_UNTIL, Status.STOPPED_BY_CONDITION]
    np.testing.assert_array_equal(data.density, free.density.where(free.time <= data.end_time))


LANDSCAPE = SEASONS | {
    "space": {"shape": [5, 4], "boundary": "closed", "habitat": {"destroyed": 0.3}},
    "initial": {"A": {"poisson": 2}},
    "run": {"until": 1, "seed": 1, "replicates": 2, "approach": "pde"},
    "output": {
        "every": 0.5,
        "snapshots": [0, 0.5, 1],
        "zones": "sites",
        "record": SEASONS["output"]["record"] | {"odd": "(x - 2) * A^2 + t", "size": "near(1)"},
    },
}


@LONG
@pytest.mark.parametrize("cells", [1, 3])
def test_a_pde_sums_over_its_usable_cells(cells, tmp_path):
    with hpcsim.run(LANDSCAPE, {"space.spacing": 1 / cells}, tmp_path / "out.h5") as data:
        data = data.load().squeeze("point")
    for replicate in (0, 1):
        with hpcsim.load(tmp_path / "out.h5", snapshots=(0, replicate)) as snapshots:
            field = snapshots.state.values[:, 0]
        own, usable = data.sel(replicate=replicate), field[-1] > 0
        odd = (np.arange(4 * cells) // cells - 2) * field**2
        np.testing.assert_allclose(own["record.odd"], odd[:, usable].mean(axis=1) + own.time, 1e-12)
        sites = field.reshape(3, 5, cells, 4, cells).mean(axis=(2, 4))
        np.testing.assert_allclose(of(own, "A", "zone_total"), sites.reshape(3, 20), 1e-13)
        gain = of(own, "A", "total") - of(own, "A", "total")[0]
        np.testing.assert_allclose(own["record.births"] - own["record.deaths"], gain, 1e-5)


@LONG
def test_moves_that_a_wall_blocks_do_not_count():
    data = run(SEASONS, "pde", space__boundary="closed", parameters__r=0, run__until=1)
    bonds = 4 * 4 + 5 * 3
    np.testing.assert_allclose(data["record.moves"], data.time * 2 * 0.25 * bonds / 2, 1e-12)


@LONG
def test_a_pde_takes_partners_and_kernels_from_other_cells(tmp_path):
    model = {
        "species": ["A"],
        "rates": {"A | 0 -> A | A": {"rate": 1, "over": "east"}, "A -> 0": "0.3 * near(A, east)"},
    }
    record = {"up": {"events": "A | 0 -> A | A"}, "down": {"events": DEATHS}}
    document = {
        "model": model,
        "space": {"shape": [9], "kernels": {"east": {"weights": [0, 0, 1]}}},
        "initial": {"A": {"poisson": 2}},
        "run": {"until": 2, "seed": 1, "approach": "pde"},
        "output": {"every": 1, "zones": "sites", "record": record | {"next": "A * near(A, east)"}},
    }
    data = hpcsim.run(document).squeeze(["point", "replicate"])
    field, total = of(data, "A", "zone_total"), of(data, "A", "total")
    np.testing.assert_allclose(data["record.next"], (field * np.roll(field, 1, 1)).mean(1), 1e-12)
    np.testing.assert_allclose(data["record.up"] - data["record.down"], total - total[0], 1e-5)


WIDE = {"space.kernels.wide": {"shape": "gaussian", "scale": 3}}


@pytest.mark.parametrize(
    ("model", "approach", "record", "more", "reason"),
    [
        ("contact", "pair", "near(near(occupied))", {}, "reads theirs too"),
        ("contact", "pair", "near(occupied, wide)", WIDE, "uses a kernel"),
        ("sir", "pair", "frac(I)", {'model.rates."S -> I"': "beta"}, "only the nearest"),
        ("contact", "mean-field", "near(occupied, wide)^2", WIDE, "passes the limit"),
        ("contact", "pde", "near(occupied, wide)", WIDE | {"space.spacing": 0.5}, "spacing = 1"),
        ("logistic", "poisson-ode", "near(walker, wide)^2", WIDE, "linear"),
        ("logistic", "ode", "x * walker", {}, "has no space"),
    ],
)
def test_what_an_approach_refuses_as_a_rate_it_refuses_as_a_record(
    model, approach, record, more, reason
):
    with pytest.raises(InputError, match=f"output.record.mine: .*{reason}"):
        hpcsim.check(model, {"run.approach": approach, "output.record.mine": record} | more)


RECORDING = CONTACT | {
    "sweep": {},
    "output": CONTACT["output"] | {"occupancy": [99]},
    "run": CONTACT["run"] | {"stop_when": "pairs > 0", "stop_when_frozen": True, "until": 1},
}
PLAIN = CONTACT | {"sweep": {}, "output": {"every": 0.3}, "run": CONTACT["run"] | {"until": 1}}


@pytest.fixture
def no_recording(monkeypatch):
    engine_class = choose._engine_class

    def checked(run):
        assert not run.recording
        return engine_class(run)

    monkeypatch.setattr(choose, "_engine_class", checked)


def test_commands_that_record_nothing_take_a_file_that_does(no_recording):
    for command in (
        lambda file: hpcsim.compare(file, approaches=["lattice", "ode", "pair"]),
        hpcsim.equilibria,
        lambda file: hpcsim.Simulation(file).advance(2).density,
    ):
        found, expected = command(RECORDING), command(PLAIN)
        np.testing.assert_equal(found, expected)
    hpcsim.check(hpcsim.equilibria(RECORDING)["model"])
    with pytest.raises(InputError, match=r"stop_when_frozen: .* analyze persistence"):
        hpcsim.lifetime(RECORDING)


@LONG
def test_lifetime_and_transform_take_it_too(no_recording, tmp_path):
    assert hpcsim.transform(RECORDING)["equations"] == hpcsim.transform(PLAIN)["equations"]
    small = {"parameters.lambda": 1, "run.stop_when_frozen": False}
    path = tmp_path / "out.h5"
    found = hpcsim.lifetime(RECORDING, small, path, error=0.3)
    np.testing.assert_equal(found, hpcsim.lifetime(PLAIN, small, error=0.3))
    np.testing.assert_equal(hpcsim.lifetime(path, output=path, resume=True), found)
