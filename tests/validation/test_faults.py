import os
import random

import pytest

from tests.campaign.faults import STUDIES, survive

KILLS = int(os.environ.get("KILLS", "100")) // len(STUDIES)


@pytest.mark.validation
@pytest.mark.parametrize("name", STUDIES)
def test_kills_change_nothing(name, tmp_path):
    ranks = [(1, 2, 1, 3, 1, 2, 1, 4, 1, 2)[kill % 10] for kill in range(KILLS)]
    random.Random(0).shuffle(ranks)
    hits = survive(name, ranks, tmp_path)
    print(f"\n{name}: {hits.total()} kills, by victim and whether in mid-write: {dict(hits)}")
    assert hits.total() == KILLS
    assert any(in_write for _, in_write in hits)
