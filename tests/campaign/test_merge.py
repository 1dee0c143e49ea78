import pytest

import hpcsim
from hpcsim.cli.main import execute
from hpcsim.errors import InputError
from tests.campaign.studies import RING, assert_same, interrupted, straight


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    for name, shard in {"a": "1/3", "b": "2/3", "c": "3/3", "c0": "0/3", "half": "1/2"}.items():
        hpcsim.run(RING, folder / f"{name}.h5", shard=shard).close()
    hpcsim.run(RING, folder / "other.h5", shard="0/3", overrides={"parameters.mu": 2}).close()
    interrupted(RING, folder / "unfinished.h5", 9, shard="0/3")
    return folder


@pytest.fixture(scope="module")
def whole(folder):
    return straight(RING, folder / "whole.h5")


def merge(folder, names, target, *options):
    paths = [str(folder / f"{name}.h5") for name in names.split()]
    return execute(["merge", *paths, "-o", str(target), *options])


@pytest.mark.parametrize("names", ["a b c", "b c0 a"])
def test_merged_shards_equal_one_job(names, folder, whole, tmp_path):
    assert merge(folder, names, tmp_path / "out.h5") == 0
    assert_same(tmp_path / "out.h5", whole)
    assert merge(folder, names, tmp_path / "out.h5") == 2
    assert merge(folder, names, tmp_path / "out.h5", "--force") == 0
    assert merge(folder, names, folder / "a.h5", "--force") == 2
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


@pytest.mark.parametrize(
    ("names", "told"),
    [
        ("a c", ["missing shards: 2/3"]),
        ("a b c c0", ["c0.h5 is a duplicate"]),
        ("other a b", ["other.h5 is foreign", "parameters.mu: 1.0 -> 2", "missing shards: 0/3"]),
        ("a b c half", ["half.h5 is foreign"]),
        ("whole a b c", ["whole.h5 is foreign"]),
        ("a b unfinished", ["unfinished.h5 (shard 0/3) is unfinished"]),
        ("a b none", ["none.h5: there is no such file"]),
    ],
)
def test_wrong_shards_are_named(names, told, folder, whole, tmp_path, capsys):
    assert merge(folder, names, tmp_path / "out.h5") == 2
    message = capsys.readouterr().err
    assert all(words in message for words in told), message
    assert not list(tmp_path.iterdir())


def test_a_partial_merge_is_completed_by_a_resume(folder, whole, tmp_path):
    assert merge(folder, "a unfinished", tmp_path / "out.h5", "--partial") == 0
    assert execute(["run", str(tmp_path / "out.h5"), "--resume"]) == 0
    assert_same(tmp_path / "out.h5", whole)


def test_a_shard_may_be_empty(tmp_path):
    with hpcsim.run(RING, tmp_path / "out.h5", shard="19/20") as data:
        assert data.complete and not data.status.any()


def test_bad_shards_are_refused(folder, tmp_path):
    for shard in ("4/3", "0/0", "-1/3", "1", "a/b"):
        with pytest.raises(InputError, match="I/N"):
            hpcsim.run(RING, tmp_path / "out.h5", shard=shard)
    with pytest.raises(InputError, match=r"run\.seed"):
        hpcsim.run("hawk-dove", tmp_path / "out.h5", shard="1/2")
    with pytest.raises(InputError, match='shard: "1/3" -> "2/3"'):
        hpcsim.run(RING, folder / "a.h5", shard="2/3", resume=True)
