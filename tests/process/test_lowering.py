"""Rules get their meaning in the lowering alone, and `check` says what follows from their form."""

import ast

import pytest

import hpcsim
from tests.support import ROOT


@pytest.mark.parametrize("package", ["engines", "process", "rare", "theory"])
def test_no_engine_or_limit_reads_the_rules(package):
    def reads_rules(node):
        of_model = isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("model")
        return of_model and node.attr in ("rules", "stir", "count_self")

    files = list((ROOT / "hpcsim" / package).rglob("*.py"))
    assert files
    assert not [f for f in files if any(map(reads_rules, ast.walk(ast.parse(f.read_text()))))]


_BIRTH = 'model.rates."empty -> occupied"'
_SPLIT = {"run.method": "split", "space.shape": [64, 64]}


@pytest.mark.parametrize(
    ("overrides", "algorithm", "missed"),
    [
        ({}, "rejection kinetic Monte Carlo", None),
        ({_BIRTH: "near(occupied) - 1"}, "composition and rejection", "rejection kinetic"),
        (_SPLIT, "uniformisation", None),
        (_SPLIT | {_BIRTH: "x * frac(occupied)"}, "uniformisation", None),
        (_SPLIT | {_BIRTH: "x ^ frac(occupied)"}, "the next-subvolume method", "uniformisation"),
        ({"run.approach": "patch"}, "Gillespie's direct method", None),
    ],
)
def test_check_names_the_algorithm_and_the_rule_against_a_quicker_one(overrides, algorithm, missed):
    found = hpcsim.check("contact", overrides)
    assert found["algorithm"].startswith(algorithm)
    assert algorithm in found["description"]["Algorithm"][0]
    if missed is None:
        assert found["missed_algorithm"] is None
    else:
        assert found["missed_algorithm"].startswith(missed)
        assert f'{_BIRTH}: "{overrides[_BIRTH]}"' in found["missed_algorithm"]
