import pytest

import hpcsim


@pytest.fixture
def stored(tmp_path):
    def store(model, overrides=None):
        hpcsim.run(model, tmp_path / "out.h5", overrides=overrides)
        return tmp_path / "out.h5"

    return store
