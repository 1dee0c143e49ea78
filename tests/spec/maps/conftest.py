import pytest

from hpcsim.spec.maps.read import read_map
from hpcsim.spec.maps.references import Source


@pytest.fixture
def read(tmp_path):
    """Reads a map from a path or from its contents, and keeps its place and the warnings."""

    def cells(content, **choice):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "map"
            path.unlink(missing_ok=True)  # an earlier map may still be memory-mapped
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        values, cells.place, _ = read_map(path, Source("map", **choice), cells.warnings.append)
        return values

    cells.warnings = []
    return cells
