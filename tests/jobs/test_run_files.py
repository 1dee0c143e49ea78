from pathlib import Path

import pytest

from hpcsim.spec.load import load_study

JOBS = Path(__file__).parents[2] / "jobs"


@pytest.mark.parametrize(
    "path", sorted(JOBS.rglob("*.toml")), ids=lambda path: str(path.relative_to(JOBS))
)
def test_every_run_file_loads(path):
    assert load_study(path).points
