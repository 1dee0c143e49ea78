"""Compiled kernels are reused, and never when they are stale or damaged."""

import pytest

from hpcsim.compiler import cache, files
from hpcsim.parallel.team import ALONE


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """The sources compiled so far, by a compiler that takes no time."""
    folder, seen = tmp_path / "kernels", []
    folder.mkdir()
    (folder / "used.py").write_text("first")

    def fake(module, source, functions):
        seen.append(source)
        code = f"code {len(seen)}\n".encode()
        used = files.fingerprint((folder / "used.py").read_bytes())
        return files.with_header(code, {"used.py": used})

    monkeypatch.setattr(files, "PACKAGE", folder)
    monkeypatch.setattr(cache, "_compile", fake)
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("HPCSIM_CACHE", str(tmp_path / "cache"))
    return seen


def code(source="A = 1"):
    return cache.machine_code("kernel", source, ALONE)


def test_each_source_is_compiled_once(compiles):
    assert [code(), code("A = 2"), code()] == [b"code 1\n", b"code 2\n", b"code 1\n"]


def test_a_changed_kernel_is_compiled_again(compiles):
    code()
    (files.PACKAGE / "used.py").write_text("second")
    assert code() == code() == b"code 2\n"


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-2], lambda b: b[:9], lambda b: b"", lambda b: b"[]"]
)
def test_a_damaged_file_is_replaced(compiles, tmp_path, damage):
    code()
    (path,) = (tmp_path / "cache").glob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    assert code() == code() == b"code 2\n"


def test_without_a_home_the_cache_is_a_private_temporary_folder(compiles, tmp_path, monkeypatch):
    monkeypatch.setenv("HPCSIM_CACHE", str(files.PACKAGE / "used.py" / "cache"))
    assert code() == code() == b"code 1\n"
    (folder,) = tmp_path.glob("hpcsim-*")
    folder.chmod(0o777)
    assert code() == b"code 2\n"
