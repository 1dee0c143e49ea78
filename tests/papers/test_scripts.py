"""A quick form of the scripts in analysis/, so that none rots between its long runs."""

import re
import sys

import pytest

import hpcsim
from tests.support import ROOT, launch

SCRIPTS = sorted((ROOT / "analysis" / "papers").glob("[!_]*.py"))
PLOTS = {
    "habitat_loss": ("habitat-loss", {"space.shape": [16, 16]}),
    "hysteresis": ("hysteresis", {"space.shape": [16, 16]}),
}


def test_every_script_has_a_quick_run():
    # tests/cli/test_analyze.py, tests/rare/test_lifetime.py, tests/test_gallery.py and
    # tests/test_manual.py run these.
    elsewhere = {"persistence", "finite_size_scaling", "long_lifetimes", "gallery", "reference"}
    assert {path.stem for path in (ROOT / "analysis").glob("*.py")} == elsewhere | set(PLOTS)
    made = re.findall(r"^(?:PAPERS|FINDINGS) := (.*)", (ROOT / "Makefile").read_text(), re.M)
    assert sorted(" ".join(made).split()) == [path.stem for path in SCRIPTS]


def by_length(script):
    """The longest take up to a minute each. The rest try the code that all of them share."""
    long = script.stem in ("cantrell_cosner", "caswell_etter", "durrett_levin", "seri_shnerb")
    mark = pytest.mark.validation if long else pytest.mark.slow
    return pytest.param(script, id=script.stem, marks=mark)


@pytest.mark.parametrize("script", [by_length(script) for script in SCRIPTS])
def test_a_paper_draws_the_figures_and_rows_of_its_page(script, tmp_path):
    launch(sys.executable, script, "--quick", "--output", tmp_path, timeout=900)
    name = script.stem.replace("_", "-")
    folder, docs = tmp_path / "quick" / name, ROOT / "docs"
    drawn = {f"{name}-{path.stem}.png" for path in folder.glob("*.pdf")}
    assert drawn == {path.name for path in (docs / "images" / "papers").glob(f"{name}-*")}

    rows = (folder / "claims.md").read_text().splitlines()
    if (page := docs / "papers" / f"{name}.md").exists():
        assert all(row.endswith("| not tested |") for row in rows[2:])
        shown = page.read_text().split(f"{name} -->")[1].split("\n\n")[1].splitlines()
        assert len(shown) == len(rows)
    else:
        assert len(rows) > 2 and rows[0] in (docs / "findings.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("script", PLOTS)
def test_a_plotting_script_reads_its_run_files_results(script, tmp_path):
    job, small = PLOTS[script]
    hpcsim.run(ROOT / "jobs" / f"{job}.toml", tmp_path / "out.h5", overrides=small)
    path = ROOT / "analysis" / f"{script}.py"
    launch(sys.executable, path, tmp_path / "out.h5", tmp_path / "out.pdf")
    assert (tmp_path / "out.pdf").read_bytes().startswith(b"%PDF")


def test_the_pages_take_no_other_sample():
    done = launch(sys.executable, SCRIPTS[0], "--quick", "--docs", status=2)
    assert "no --quick" in done.stderr


def test_the_index_counts_the_verdicts_of_each_page():
    folder = ROOT / "docs" / "papers"
    index = (folder / "index.md").read_text()
    for page in sorted(set(folder.glob("*.md")) - {folder / "index.md"}):
        verdicts = ("yes", "**no**", "inconclusive", "not tested")
        counts = [str(page.read_text().count(f"| {verdict} |\n")) for verdict in verdicts]
        assert re.search(rf"\({page.name}\) \|[^|]*\| (.*) \|\n", index)[1] == " | ".join(counts)
