"""The README and the tutorial work as written, and the manual's links lead somewhere."""

import re
import shlex
import sys

import pytest

from tests.support import ROOT, cli, launch

_BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w*)\n(.*?)```", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def follow(page, folder):
    """Save each file and run each command. A bare block must be in what was printed before it."""
    printed = ""
    for name, language, text in _BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if language == "toml":
            (folder / name).write_text(text, encoding="utf-8")
        elif language == "python":
            printed = launch(sys.executable, "-c", text, cwd=folder).stdout
        elif language == "sh":
            for line in text.splitlines():
                ranks, words = re.fullmatch(r"(?:mpiexec -n (\d+) )?hpcsim (.*)", line).groups()
                printed = cli(*shlex.split(words), ranks=int(ranks or 1), cwd=folder).stdout
        else:
            assert " ".join(text.split()) in " ".join(printed.split())
    return printed


def test_the_readme(tmp_path):
    follow("README.md", tmp_path)
    assert (tmp_path / "game.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    printed = follow("docs/tutorial.md", tmp_path)
    assert [line.split()[:2] for line in printed.splitlines()[:4]] == [
        [str(side * side), "200"] for side in (6, 9, 12, 15)
    ]
    assert {"hares.png", "lifetimes-persistence.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
