import pytest

from tests.campaign.faults import MANY, ONE, survive


@pytest.mark.validation
@pytest.mark.parametrize(("document", "seed"), [(ONE, 1), (MANY, 2)], ids=["one", "many"])
def test_fifty_kills_in_all_change_nothing(document, seed, tmp_path):
    hits = survive(document, 25, tmp_path, seed)
    print(dict(hits))
    assert {victim for victim, _ in hits} == {"job", "one rank"}
    assert any(in_write for _, in_write in hits)
