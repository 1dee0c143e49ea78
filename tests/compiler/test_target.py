"""A processor's vectors change no bit."""

import numpy as np
import pytest

import hpcsim
from hpcsim.compiler.target import has_wide_vectors
from tests.support import cli


@pytest.mark.slow
@pytest.mark.skipif(not has_wide_vectors(), reason="this processor has no AVX-512")
@pytest.mark.parametrize("model", ["tolerance", "dry-land", "contact"])
def test_without_avx512(model, tmp_path):
    settings = {
        "run.until": 10,
        "run.seed": 1,
        "run.method": "auto" if model != "contact" else "split",
    }
    words = [word for pair in settings.items() for word in ("--set", "{}={}".format(*pair))]
    cli("run", model, "-o", tmp_path / "a.h5", *words, env={"HPCSIM_NO_AVX512": "1"})
    with hpcsim.load(tmp_path / "a.h5") as narrow:
        assert np.array_equal(narrow.density, hpcsim.run(model, settings).density)
