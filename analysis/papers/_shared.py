"""What the papers' scripts share: options, resumable runs, pictures and the claims table.

A script makes one `Paper`, marks its functions with `@paper.section`, and calls `paper.main()`.
"""

import argparse
import hashlib
import io
import json
import re
import time
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
import numpy as np
import xarray
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

import hpcsim
from hpcsim import Estimate, mean_of

ROOT = Path(__file__).resolve().parents[2]
#: Small print, as a page shows many panels side by side.
STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "lines.linewidth": 1.1,
    "lines.markersize": 3,
}
T = TypeVar("T")


def batch_mean(series: ArrayLike, batches: int = 10) -> Estimate:
    """The mean of a time series, with the error from batches that must outlast its memory."""
    return mean_of([part.mean() for part in np.array_split(np.asarray(series, float), batches)])


def panels(
    rows: int, columns: int, size: tuple[float, float] = (2.4, 1.9), **shared: bool
) -> tuple[Figure, list[Any]]:
    """`hpcsim.new_figure` in small print. `size` is one panel's, in inches."""
    figure, axes = hpcsim.new_figure(rows, columns, panel=size, **shared)
    for panel in axes:
        panel.tick_params(labelsize=STYLE["font.size"])
    return figure, axes


def snapshots(data: xarray.Dataset, point: int = 0, replicate: int = 0) -> xarray.DataArray:
    """The saved lattices of one of the runs that `Paper.run` returned."""
    return hpcsim.load(data.attrs["path"], snapshots=(point, replicate)).state


class Paper:
    """One paper: run files in jobs/papers/NAME/, and the page docs/papers/NAME.md."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.full = False
        self._docs = False
        self._sections: dict[str, Callable[[], None]] = {}
        self._claims: list[list[str]] = []

    @property
    def out(self) -> Path:
        return ROOT / ".out" / "papers" / ("full" if self.full else "reduced") / self.name

    def section(self, function: Callable[[], None]) -> Callable[[], None]:
        """Mark a part of the script that can be run alone, by its name."""
        self._sections[function.__name__] = function
        return function

    def size(self, reduced: T, full: T) -> T:
        return full if self.full else reduced

    def job(self, name: str) -> Path:
        return ROOT / "jobs" / "papers" / self.name / f"{name}.toml"

    def source(self, job: str, use: str | None = None) -> Path | dict[str, Any]:
        """A run file, or the same settings for another built-in model."""
        return self.job(job) if use is None else _documents(self.job(job))[0] | {"use": use}

    def run(
        self,
        job: str,
        overrides: Mapping[str, Any] | None = None,
        *,
        reduced: Mapping[str, Any] | None = None,
        use: str | None = None,
    ) -> xarray.Dataset:
        """Run a run file, or go on with it. `reduced` has further overrides, unless --full."""
        settings = {**(overrides or {}), **self.size(reduced or {}, {})}
        path, source = self._stem(job, use, settings).with_suffix(".h5"), self.source(job, use)
        data = hpcsim.run(source, path, overrides=settings, resume=True, progress=self.full)
        return data.assign_attrs(path=str(path))

    def threshold(self, job: str, use: str | None = None, **options: Any) -> Estimate:
        """`hpcsim.threshold` of a run file, or NaN if there is none. Each search is done once."""
        path = self._stem(job, use, options).with_suffix(".json")
        if not path.exists():
            found = hpcsim.threshold(self.source(job, use), **options)
            path.with_suffix(".part").write_text(json.dumps(found))
            path.with_suffix(".part").replace(path)
        found = json.loads(path.read_text())
        if found["value"] is None:
            return Estimate()
        return Estimate(found["value"], found["value_se"])

    def _stem(self, job: str, use: str | None, settings: Mapping[str, Any]) -> Path:
        """Other settings get another file, so that no result is stale or lost."""
        asked = json.dumps([_documents(self.job(job)), settings], default=lambda x: x.tolist())
        digest = hashlib.sha256(asked.encode()).hexdigest()[:8]
        return self.out / "-".join(filter(None, [job, use, digest]))

    def claim(self, claim: str, printed: object, ours: object, agrees: bool | None) -> None:
        """Add a row to the table. `agrees` is None where the paper gives nothing to compare."""
        verdict = "–" if agrees is None else "yes" if agrees else "**no**"
        cells = [str(cell).replace("|", r"\|") for cell in (claim, printed, ours, verdict)]
        self._claims.append(cells)
        print("  " + " | ".join(cells), flush=True)

    def save(self, figure: Figure, name: str, *, docs: bool = True) -> None:
        """Write a picture, and with --docs a small copy for the page, unless `docs` is false."""
        figure.savefig(self.out / f"{name}.png", dpi=200)
        if docs and self._docs:
            drawn = io.BytesIO()
            figure.savefig(drawn, format="png", dpi=100)
            path = ROOT / "docs" / "images" / "papers" / f"{self.name}-{name}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            small.save(path, optimize=True)

    def main(self, description: str | None = None) -> None:
        names = ", ".join(self._sections)
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("sections", nargs="*", help=f"any of {names}; by default all")
        parser.add_argument("--full", action="store_true", help="use the paper's sizes")
        parser.add_argument("--docs", action="store_true", help="update the page under docs/")
        args = parser.parse_args()
        if unknown := [name for name in args.sections if name not in self._sections]:
            parser.error(f"there is no section {unknown[0]!r}; choose from {names}")
        self.full, self._docs = args.full, args.docs
        self.out.mkdir(parents=True, exist_ok=True)
        matplotlib.rcParams.update(STYLE)
        try:
            for name in args.sections or self._sections:
                self._do(name)
        except KeyboardInterrupt:
            parser.exit(130, "Stopped. The same command goes on from here.\n")
        self._write_table()

    def _do(self, section: str) -> None:
        print(f"{self.name}: {section}", flush=True)
        started, self._claims = time.process_time(), []
        self._sections[section]()
        (self.out / f"{section}.json").write_text(json.dumps(self._claims))
        print(f"  ({time.process_time() - started:.0f} CPU seconds)", flush=True)

    def _write_table(self) -> None:
        """The claims of every section that has been run, now or earlier."""
        rows = [["claim", "printed", "ours", "agrees"], ["---"] * 4]
        missing = []
        for name in self._sections:
            if (saved := self.out / f"{name}.json").exists():
                rows += json.loads(saved.read_text())
            else:
                missing.append(name)
        table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        (self.out / "claims.md").write_text(table, encoding="utf-8")
        print(f"The pictures and claims.md are in {self.out}")
        if self._docs and missing:
            print(f"The page keeps its table until these have been run: {', '.join(missing)}")
        elif self._docs:
            _splice(ROOT / "docs" / "papers" / f"{self.name}.md", table)


def _documents(path: Path) -> list[dict[str, Any]]:
    """A run file's content, and that of the files that it uses."""
    document = tomllib.loads(path.read_text(encoding="utf-8"))
    used = path.parent / document.get("use", "")
    return [document, *(_documents(used) if used.is_file() else [])]


def _splice(page: Path, table: str) -> None:
    start, end = "<!-- claims -->", "<!-- /claims -->"
    text, found = re.subn(
        f"{start}.*{end}",
        lambda _: f"{start}\n\n{table}\n{end}",
        page.read_text(encoding="utf-8") if page.exists() else "",
        flags=re.DOTALL,
    )
    if not found:
        raise SystemExit(f"{page} needs the lines {start} and {end}, where the table goes")
    page.write_text(text, encoding="utf-8")
