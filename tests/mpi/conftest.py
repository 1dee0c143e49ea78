import pytest

from hpcsim.parallel.world import world


@pytest.fixture
def folder(tmp_path):
    return world().broadcast(tmp_path)
