"""A file system that can neither lock a file nor claim its room."""

import errno
import fcntl
import os

import pytest

import hpcsim
from hpcsim.campaign import runner
from hpcsim.cli.main import execute
from hpcsim.parallel.world import world
from hpcsim.store.disk import hand_over
from tests.campaign.studies import LATTICE, assert_same, contents, interrupted, save

pytestmark = pytest.mark.faults


@pytest.mark.parametrize("error", [errno.ENOLCK, 524], ids=["no lock daemon", "Cray DVS"])
def test_everything_works_without_locks(error, folder, injector, monkeypatch, capsys):
    monkeypatch.setattr(runner, "KEEP_SECONDS", 0)
    team, out = world(), folder / "out.h5"
    source = team.on_first(lambda: save(LATTICE, folder / "study.toml"))
    hpcsim.run(source, folder / "straight.h5").close()
    expected = contents(folder / "straight.h5")
    injector.watch(os.fsencode(folder), error)
    with open(source) as file, pytest.raises(OSError):
        fcntl.flock(file, fcntl.LOCK_SH)

    def read():
        for words in (["info"], ["export", "-o", f"{out}.csv", "--force"]):
            assert execute([words[0], str(out), *words[1:]]) == 0
        assert execute(["plot", str(out), "-o", f"{out}.png", "--force"]) == 0
        with hpcsim.load(out) as tables, hpcsim.load(out, snapshots=(0, 0)) as frames:
            assert tables.density[0, 0, 0].equals(expected["tables"].density[0, 0, 0])
            assert (frames.state[0].values == expected[0, 0].state[0].values).all()

    assert not interrupted(source, out, 2, overrides={"run.until": 6}).complete
    team.on_first(read)
    assert execute(["run", str(out), "--resume", "--quiet"]) == 0
    assert execute(["run", str(source), "-o", str(out), "--resume", "--quiet"]) == 0
    team.on_first(read)
    team.on_first(lambda: assert_same(out, expected))
    assert team.rank or "complete" in capsys.readouterr().out
    hpcsim.run(source, folder / "shard.h5", shard="0/1").close()
    hpcsim.merge([folder / "shard.h5"], out, force=True).close()
    team.on_first(lambda: assert_same(out, expected))


def test_room_is_not_claimed_by_touching_every_block(folder, injector):
    path = folder / f"sparse-{world().rank}"
    with open(path, "wb") as file:
        file.truncate(1 << 24)
    injector.watch(os.fsencode(folder), errno.ENOLCK)
    hand_over(path)
    assert path.stat().st_blocks == 0
