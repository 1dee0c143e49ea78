"""`hpcsim models` and `hpcsim check`."""

import json

import pytest

from hpcsim import catalog
from hpcsim.cli.main import execute
from hpcsim.engines.choose import memory_needed
from hpcsim.engines.memory import BYTES_PER_RUN
from tests.support import point


def output(capsys, *arguments, status=0):
    assert execute(list(map(str, arguments))) == status
    return capsys.readouterr()


def test_models_lists_every_built_in(capsys):
    listed = json.loads(output(capsys, "models", "--json").out)
    assert [row["name"] for row in listed] == catalog.names()
    assert "contact process" in output(capsys, "models").out
    assert '"voter"' in output(capsys, "models", "votre", status=2).err


def test_a_printed_model_is_the_same_model(capsys, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(output(capsys, "models", "sir").out)
    assert repr(point(path, {"run.seed": 1})) == repr(point("sir", {"run.seed": 1}))


def test_check_puts_the_model_in_words(capsys):
    words = output(capsys, "check", "predator-prey", "--set", "run.approach=ode").out
    assert "Each predator gives birth at rate e * c * near(prey)." in words
    assert "Each ordered pair of 2 prey on a site becomes 1 prey at rate b." in words
    assert "diamond of radius 1: 5 sites, with the site itself" in words


def test_check_gives_the_memory_of_the_largest_point(capsys):
    settings = ["--set", "sweep.space.shape=[[9,9],[900,900],[5]]", "--set", "run.replicates=4"]
    report = json.loads(output(capsys, "check", "tolerance", *settings, "--json").out)
    assert (report["points"], report["runs"]) == (3, 12)
    alone = json.loads(
        output(capsys, "check", "tolerance", "--set", "space.shape=[5]", "--json").out
    )
    small, large = (point("tolerance", {"space.shape": shape}) for shape in ([5], [900, 900]))
    more = 11 * BYTES_PER_RUN + memory_needed(large) - memory_needed(small)
    assert report["memory_bytes"] == alone["memory_bytes"] + more


def test_check_warns_of_a_lattice_too_large_for_this_machine(capsys):
    assert "GB" in output(capsys, "check", "tolerance", "--set", "space.shape=[1e7,1e7]").err


def test_check_refuses_bad_input_in_one_line(capsys):
    out, err = output(capsys, "check", "voter", "--set", "run.untill=3", status=2)
    assert not out and err.count("\n") == 1 and 'Did you mean "until"?' in err


@pytest.mark.parametrize("command", ["check", "run"])
def test_more_runs_than_memory_can_track_are_refused(command, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("hpcsim.engines.memory._node_memory", lambda: 4 * 10**9)
    monkeypatch.chdir(tmp_path)
    assert execute([command, "contact", "--set", "run.replicates=2000000000"]) == 2
    assert "run.replicates" in capsys.readouterr().err and not list(tmp_path.iterdir())
