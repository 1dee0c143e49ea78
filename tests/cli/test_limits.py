"""`hpcsim transform`, `equilibria` and `compare`."""

import json

import numpy as np
import pytest

import hpcsim
from hpcsim.cli.main import execute
from tests.reference.values import AVERAGED, SUCCESSION


@pytest.fixture
def command(capsys):
    def run(*arguments, status=0):
        assert execute([str(word) for word in arguments]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_transform_prints_text_latex_and_values(command):
    assert command("transform", "a * U^2", "--species", "U").startswith("U^2*a + U*a\n")
    assert "d prey/dt = Laplacian(mu*prey)/4" in command(
        "transform", "holling-2", "--approach", "pde"
    )
    assert r"\frac{d\,\mathrm{hawk}}{d t} &=" in command("transform", "hawk-dove", "--latex")
    assert "both(t + 1) =" in command("transform", "tolerance")
    assert f"{np.exp(-1):.12f}" in command("transform", "U/(U+1)", "--at", "U=0,1")
    at = "--at hawk={} --at dove={}".format(*AVERAGED[25, 0.08]).split()
    hawk = json.loads(command("transform", "hawk-dove", *at, "--json"))["equations"]["hawk"]
    assert abs(hawk["value"][0]) < 1e-6 < abs(hawk["mean_field"][0])


def test_equilibria_prints_thresholds_and_draws(command, tmp_path):
    vary = ["--vary", "parameters.lambda", 0.3, 3, "-o", tmp_path / "rates.png"]
    assert "occupied invades empty when parameters.lambda > 1\n" in command(
        "equilibria", "contact", *vary
    )
    found = json.loads(command("equilibria", "holling-2", "--json", "-o", tmp_path / "plane.png"))
    assert found["equilibria"][-1]["density"] == pytest.approx({"predator": 1.6, "prey": 2})
    assert (tmp_path / "rates.png").exists() and (tmp_path / "plane.png").exists()


def test_compare_finds_that_only_the_mean_field_dies_out(command, tmp_path):
    settings = ["--set", "run.seed=1", "--set", "run.until=60"]
    printed = command("compare", "hawk-dove", *settings, "--json", "-o", tmp_path / "all.png")
    result = json.loads(printed)
    lost = {name: list(part["lost_at"].values()) for name, part in result["approaches"].items()}
    assert all(15 < time < 35 for name in ("ode", "pde") for time in lost[name])
    assert lost["lattice"] == lost["poisson-ode"] == lost["poisson-pde"] == [None, None]
    assert "ode (t = 29.57)" in result["findings"][0]
    assert (tmp_path / "all.png").exists()
    alone = hpcsim.run("hawk-dove", overrides={"run.seed": 1, "run.until": 60})
    np.testing.assert_array_equal(result["approaches"]["lattice"]["density"], alone.density[0, 0])


def test_compare_says_what_it_left_out(command, tmp_path):
    settings = ["--set", "space.shape=[64,64]", "--set", "run.until=40", "--set", "run.seed=1"]
    printed = command("compare", "tolerance", *settings, "-o", tmp_path / "three.png")
    assert "Left out pde: an automaton" in printed
    assert "agree on who is left" in printed


def test_a_start_that_only_densities_allow_needs_no_approach():
    model = {"model": {"species": ["A"], "growth": {"A": "3 - A"}}, "initial": {"A": 0.5}}
    assert hpcsim.equilibria(model)["equilibria"][1]["density"] == pytest.approx({"A": 3})
    assert hpcsim.transform(model, at={"A": 1})["equations"]["A"]["value"] == pytest.approx(1)
    assert set(hpcsim.compare(model)["approaches"]) == {"ode", "poisson-ode"}


def test_compare_goes_on_when_one_approach_explodes():
    model = {"model": {"species": ["A"], "growth": {"A": "A > 1"}}, "initial": {"A": 0.5}}
    result = hpcsim.compare(model, approaches=["ode", "poisson-ode"])
    assert result["approaches"]["ode"]["mean"] == pytest.approx({"A": 0.5})
    assert "poisson-ode ended early" in result["findings"][-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["transform", "U +"], "missing"),
        (["transform", "U", "--at", "U=two"], "NAME=2"),
        (["transform", "missing.toml"], "missing.toml"),
        (["equilibria", "contact", "--vary", "lambda", 3, 1], "low"),
        (["compare", "contact", "--approaches", "poisson-ode"], "one state"),
        (["compare", "contact", "--approaches", "odd"], "not one of"),
        (["compare", "contact", "-o", "results.h5"], ".png"),
    ],
)
def test_bad_input_gets_one_message(command, arguments, message):
    assert message in command(*arguments, status=2)


@pytest.mark.parametrize("name", ["compare", "equilibria"])
def test_a_picture_is_not_replaced_without_force(name, tmp_path, capsys):
    picture = tmp_path / "mine.png"
    picture.write_text("mine")
    assert execute([name, "holling-2", "-o", str(picture)]) == 2
    assert "--force" in capsys.readouterr().err
    assert picture.read_text() == "mine"


def test_equilibria_with_no_plane_to_draw_in_still_gives_its_table(command, tmp_path):
    assert str(SUCCESSION[2][2][0]) in command(
        "equilibria", "tolerance", "-o", tmp_path / "four.png"
    )
    (note,) = hpcsim.plot(hpcsim.equilibria("contact")).texts
    assert "phase portrait needs" in note.get_text()
