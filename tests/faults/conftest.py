"""These tests run on all ranks, with failing_io.c preloaded: see `make test-writes`."""

import ctypes

import pytest

from hpcsim.parallel.world import world


@pytest.fixture
def folder(tmp_path):
    return world().broadcast(tmp_path.resolve())


@pytest.fixture
def injector():
    library = ctypes.CDLL(None)
    yield library
    library.arm(b"", 0)
    library.watch(b"", 0)
