"""Side-by-side benchmarks: python -m tests.benchmarks [NAME...] [--quick]"""

import argparse
import importlib
import pkgutil
import sys
import time
import traceback
from dataclasses import replace
from pathlib import Path

from tests.benchmarks import report
from tests.benchmarks.harness import BENCHMARKS, Skip
from tests.support import ROOT


def discover():
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith(("_", "test_")):
            importlib.import_module(f"tests.benchmarks.{module.name}")


def main():
    discover()
    usual = [name for name, (_, default) in BENCHMARKS.items() if default]
    others = [name for name in BENCHMARKS if name not in usual]
    parser = argparse.ArgumentParser(
        prog="python -m tests.benchmarks",
        epilog=f"Run by default: {' '.join(usual)}. Only when named: {' '.join(others)}.",
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="check at tiny sizes that all runs")
    parser.add_argument("--output", type=Path, default=ROOT / ".out" / "bench", metavar="FOLDER")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is named {unknown[0]}; there are: {' '.join(BENCHMARKS)}")

    rows, notes, broken = [], [], False
    for name in options.names or usual:
        print(f"== {name}", flush=True)
        begin = time.perf_counter()
        try:
            for row in BENCHMARKS[name][0](options.quick):
                if options.quick:
                    row = replace(row, at_least=None, at_most=None)
                rows.append((name, row))
                broken |= not row.agrees
                print(report.line(row), flush=True)
        except Skip as reason:
            notes.append(f"{name} was skipped: {reason}")
            print(notes[-1])
        except Exception as error:  # the other benchmarks' minutes are worth keeping
            traceback.print_exc()
            notes.append(f"{name} failed: {type(error).__name__}")
            broken = True
        print(f"({time.perf_counter() - begin:.0f} s)")
    stem = "-".join([*options.names[:4], "quick"] if options.quick else options.names[:4])
    for path in report.write(rows, notes, options.output / (stem or "all"), options.quick):
        print(f"wrote {path}")
    # A missed target is a finding. Only a crash or a wrong answer is a failure.
    return int(broken)


if __name__ == "__main__":
    sys.exit(main())
