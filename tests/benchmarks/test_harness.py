"""The arithmetic that turns timings into claims."""

import json

import pytest

from tests.benchmarks import report, scaling
from tests.benchmarks.harness import Sample, race, ratio


def test_contenders_alternate_and_one_bad_round_does_not_count():
    order, seconds = [], iter([1, 4, 100, 4, 1, 4])

    def contender(name):
        return lambda: order.append(name) or Sample(next(seconds), 10, 1.0)

    results = race({"a": contender("a"), "b": contender("b")}, rounds=3)
    assert "".join(order) == "ababab"
    assert ratio("", results, "a", "b").value == 4
    assert ratio("", results, "a", "b", at_least=4.1).verdict == "MISSED"
    assert ratio("", results, "b", "a", at_most=0.3).verdict == "met"


def test_speed_does_not_excuse_wrong_physics(tmp_path):
    results = race({"a": lambda: Sample(1, 100, 1.03), "b": lambda: Sample(1, 1, 1.0)})
    row = ratio("work", results, "a", "b", at_least=2, within=0.02)
    record, table, plot = report.write([("name", row)], [], tmp_path / "all", quick=False)
    assert json.loads(record.read_text())["rows"][0]["verdict"] == "PHYSICS DIFFERS"
    assert "| work | 100 x | at least 2 | PHYSICS DIFFERS |" in table.read_text()
    assert plot.exists()


def counts(ranks, **changes):
    work = dict.fromkeys(("events", "candidates"), 1e6 * ranks)
    seconds = {"busy_seconds": 0.1 * ranks, "between": 0}
    return {**work, **seconds, "busiest": 1, "windows": 100, "messages": 0, "bytes": 0, **changes}


def test_a_projection_with_no_overheads_is_ideal_but_for_the_reductions():
    rate = scaling.project(1024, counts(2), counts(4), {4: counts(4), 16: counts(16)})
    assert rate == pytest.approx(1024e6 / (0.1 + 100 * 40 * scaling.LATENCY))


def test_a_projection_pays_for_the_busiest_rank_and_for_packing_on_two_axes():
    pair, few = counts(2, between=2e-4), counts(4, busiest=1.5)
    rate = scaling.project(4, pair, few, {4: few, 16: counts(16)})
    assert rate == pytest.approx(4e6 / (0.15 + 0.04 + 100 * 8 * scaling.LATENCY))
