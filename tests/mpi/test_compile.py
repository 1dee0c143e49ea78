"""Ranks with different processors each get their own code, or all get the error."""

import pytest

from hpcsim.compiler import cache
from hpcsim.errors import HpcsimError
from hpcsim.parallel.world import world

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("failing", [None, "kind 0", "kind 1"])
def test_each_kind_of_processor_compiles_once(failing, monkeypatch):
    team, compiled = world(), []
    kind = f"kind {team.rank % 2}"

    def fetch(module, source):
        compiled.append(kind)
        if kind == failing:
            raise HpcsimError(f"no code for {kind}")
        return kind.encode()

    monkeypatch.setattr(cache, "processor", lambda: (kind, ""))
    monkeypatch.setattr(cache, "_fetch", fetch)
    if failing:
        with pytest.raises(HpcsimError, match=f"no code for {failing}"):
            cache.machine_code("kernel", "", team)
    else:
        assert cache.machine_code("kernel", "", team) == kind.encode()
        assert sum(team.gather_all(compiled), []) == ["kind 0", "kind 1"]
