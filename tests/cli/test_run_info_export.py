import csv
import io
import json
import logging
import tomllib

import pandas as pd
import pytest

import hpcsim
from hpcsim.campaign import progress
from hpcsim.cli.main import COMMANDS, execute
from hpcsim.store.header import variable_name
from hpcsim.store.tidy import _cell
from tests.campaign.studies import LATTICE, RING, interrupted, save


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "ring.h5"
    hpcsim.run(RING, path).close()
    return str(path)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    assert execute([name, "--help"]) == 0
    assert f"hpcsim {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("runn", "Did you mean 'run'"),
        ("run", "Missing argument"),
        ("run hawk-dove --resum", "--resume"),
        ("run hawk-dove --resume --force", "Give one"),
        ("run hawk-dove --max-minutes -1", "not negative"),
        ("run hawk-dove --max-minutes nan", "not negative"),
        ("run hawk-dove --ranks-per-run 0", "1 or more"),
        ("run hawk-dove --shard x", "I/N"),
        ("run hawk-dove -o nowhere/out.h5", "does not exist"),
        ("run hawk-dove -o .", "not a regular file"),
        ("run study.toml -o study.toml --force", "both the input and the output"),
        ("run hawk-dove -o study.toml --resume", "not an HDF5 file"),
        ("info study.toml", "not an HDF5 file"),
        ("export none.h5", "no such file"),
    ],
)
def test_bad_command_lines_exit_2_and_touch_nothing(words, told, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = save(RING, tmp_path / "study.toml").read_text()
    assert execute(words.split()) == 2
    assert told in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_the_output_is_named_after_the_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save(RING, tmp_path / "my ring.toml")
    assert execute(["run", "my ring.toml", "--quiet", "--resume"]) == 0
    assert capsys.readouterr() == ("", "")
    assert execute(["run", "my ring.toml", "--resume"]) == 0
    assert capsys.readouterr().out == "my ring.h5 is complete already\n"


def test_info_adds_up_the_runs(ring, capsys):
    assert execute(["info", ring, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    with hpcsim.load(ring) as data:
        assert (facts["complete"], facts["finished"]) == (True, 15)
        assert facts["events"] == data.events.sum()
        assert facts["events_per_second"] == pytest.approx(facts["events"] / data.seconds.sum())
        lost = data.extinction_time.sel(species="hawk").notnull().sum()
        assert facts["species"]["hawk"]["extinct_in_runs"] == lost
    assert execute(["info", ring, "--run-file"]) == 0
    assert tomllib.loads(capsys.readouterr().out)["sweep"] == RING["sweep"]


@pytest.mark.parametrize("method", ["serial", "split"])
def test_info_shows_the_overlap_only_where_there_is_one(method, tmp_path, capsys):
    hpcsim.run(LATTICE, tmp_path / "out.h5", overrides={"run.method": method})
    assert execute(["info", str(tmp_path / "out.h5")]) == 0
    assert ("overlap overhead" in capsys.readouterr().out) == (method == "split")


def test_info_and_plot_work_on_unfinished_results(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("hpcsim.campaign.stopping.GRACE_SECONDS", 0)
    interrupted(LATTICE, tmp_path / "out.h5", 3)
    assert execute(["info", str(tmp_path / "out.h5")]) == 0
    assert "unfinished: saved up to time" in capsys.readouterr().out
    assert execute(["plot", str(tmp_path / "out.h5"), "-o", str(tmp_path / "out.png")]) == 0
    assert (tmp_path / "out.png").stat().st_size > 10_000


def test_export_loses_no_digit(ring, tmp_path, capsys):
    target = str(tmp_path / "out.csv")
    assert execute(["export", ring, "-o", target]) == 0
    assert execute(["export", ring, "-o", target]) == 2
    assert execute(["export", ring, "-o", ring, "--force"]) == 2
    table = pd.read_csv(target, converters={"density": float})
    with hpcsim.load(ring) as data:
        expected = data.density.to_dataframe().dropna().reset_index()
        for name in table:
            assert table[name].tolist() == expected[name].tolist()
        capsys.readouterr()
        assert execute(["export", ring, "--table", "runs"]) == 0
        rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
        times = [float(row["extinction_time"] or -1) for row in rows]
        assert times == data.extinction_time.fillna(-1).values.ravel().tolist()


def test_names_stay_text():
    assert [_cell(value) for value in ("-mu + 1", "=A1", "@x", -1.5, [2, 3], True)] == [
        *("'-mu + 1", "'=A1", "'@x", -1.5, "[2, 3]", "true")
    ]
    assert variable_name("a/b") != variable_name("a%2Fb")
    assert "/" not in variable_name("a/b")


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_or_a_few_lines(terminal, monkeypatch):
    stream, now = io.StringIO(), [0.0]
    stream.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    shown = progress.Progress()
    for second in range(0, 3600, 20):
        now[0] = second
        shown.show(second / 7200, "working")
    shown.close()
    assert "min left" in stream.getvalue()
    assert ("\r" in stream.getvalue()) == terminal
    assert terminal or 5 < stream.getvalue().count("\n") < 12


@pytest.mark.parametrize(
    "share",
    [lambda t: t / 1e6, lambda t: (t / 4000) ** 0.1, lambda t: (t / 4000) ** 3],
    ids=["hardly begun", "slowing", "quickening"],
)
def test_no_time_left_is_given_without_a_steady_pace(share, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    shown = progress.Progress()
    for now[0] in (n / 4 for n in range(4 * 3600)):
        shown.show(share(now[0]), "working")
    shown.close()
    printed = capsys.readouterr().err
    assert "working" in printed and "left" not in printed


def test_a_notice_is_given_once_in_a_run(capsys):
    shown = progress.Progress()
    for text in ("compiling", "compiling", "another"):
        logging.getLogger("hpcsim").info(text)
    shown.close()
    assert capsys.readouterr().err == "hpcsim: compiling\nhpcsim: another\n"
