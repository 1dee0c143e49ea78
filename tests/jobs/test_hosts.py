"""Open MPI on this host, and on two that are made for the test: see `make test-openmpi`."""

import json
import os
import secrets
import sys
from unittest import mock

import pytest

from tests.campaign.studies import (
    LATTICE,
    RING,
    assert_same,
    assert_shared,
    interrupted,
    save,
    uninterrupted,
)
from tests.support import ROOT, launch

pytestmark = pytest.mark.cluster

MPIEXEC = os.environ.get("OPEN_MPIEXEC", "mpiexec.openmpi")
OPEN_MPI = {"MPI4PY_MPIABI": "openmpi", "MPI4PY_LIBMPI": "libmpi.so.40"}
ADDRESSES = ("192.0.2.1", "192.0.2.2")  # they exist only within the namespaces

# `hpcsim`, where all ranks write a lattice's snapshots, and each says where and with what it ran.
_COMMAND = """
import os, sys
from hpcsim.cli.main import execute
from hpcsim.compiler.target import processor
from hpcsim.store import packs
packs.LARGE_FRAME = 10_000
status = execute(sys.argv[1:])
from mpi4py import MPI
with open(f"rank-{MPI.COMM_WORLD.rank}", "w") as file:
    print(os.uname().nodename, processor()[0], MPI.get_vendor()[0], sep=",", end="", file=file)
sys.exit(status)
"""

# Stands in for ssh. A host is a network namespace with a name of its own.
_AGENT = """#!/bin/sh
host={prefix}-${{1##*.}}
shift
exec ip netns exec $host unshare --uts sh -c "hostname $host; $*"
"""

_OLD_PROCESSOR = """
import os
if os.uname().nodename.endswith("-2"):
    import llvmlite.binding as llvm
    llvm.get_host_cpu_name = lambda: "x86-64"
    llvm.get_host_cpu_features = llvm.FeatureMap
"""

studies = pytest.mark.parametrize("document", [LATTICE, RING], ids=["lattice", "sweep"])


def resume_and_compare(document, folder, launcher, env):
    """Go on from one process's checkpoint, and then to a later end. Return what the ranks said."""
    source, out = save(document, folder / "study.toml"), folder / "out.h5"
    words = [*launcher, sys.executable, "-c", _COMMAND, "run", source, "-o", out, "--resume"]
    with mock.patch("hpcsim.store.packs.LARGE_FRAME", 10_000):  # a run's snapshots are of one kind
        assert not interrupted(source, out, 1, overrides={"run.until": 7}).complete
    launch(*words, "--set", "run.until=7", cwd=folder, env=OPEN_MPI | env, timeout=600)
    launch(*words, cwd=folder, env=OPEN_MPI | env, timeout=600)
    assert_same(out, uninterrupted(document))
    if document is LATTICE:
        assert_shared(out)
    said = [path.read_text().split(",") for path in sorted(folder.glob("rank-*"))]
    assert [library for _, _, library in said] == ["Open MPI"] * 4
    return said


@studies
@pytest.mark.parametrize("threads", ["multiple", "funneled"])
def test_open_mpi_gives_the_same_bits(document, threads, tmp_path):
    env = {"MPI4PY_RC_THREAD_LEVEL": threads}
    resume_and_compare(document, tmp_path, [MPIEXEC, "-n", 4], env)


@pytest.fixture
def hosts():
    """Two network namespaces, joined to each other and to nothing else. Yields their prefix."""
    prefix = f"hpcsim{secrets.token_hex(3)}"
    names = [f"{prefix}-{address[-1]}" for address in ADDRESSES]
    try:
        for name in names:
            launch("ip", "netns", "add", name)
        ends = [["name", "wire", "netns", name] for name in names]
        launch("ip", "link", "add", *ends[0], "type", "veth", "peer", *ends[1])
        for name, address in zip(names, ADDRESSES, strict=True):
            launch("ip", "-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for device in ("lo", "wire"):
                launch("ip", "-n", name, "link", "set", device, "up")
        yield prefix
    finally:
        for name in names:
            launch("ip", "netns", "delete", name, status=None)


@studies
def test_two_unlike_hosts_give_the_same_bits(document, hosts, tmp_path):
    (agent := tmp_path / "agent").write_text(_AGENT.format(prefix=hosts))
    agent.chmod(0o755)
    if unlike := os.uname().machine == "x86_64":
        (tmp_path / "sitecustomize.py").write_text(_OLD_PROCESSOR)
    first = ["ip", "netns", "exec", f"{hosts}-1", "unshare", "--uts", "sh", "-c"]
    first += [f'hostname {hosts}-1; exec "$@"', "sh"]
    options = ["--host", ",".join(f"{address}:2" for address in ADDRESSES), "--bind-to", "none"]
    settings = {"plm_rsh_agent": agent, "btl": "tcp,self", "pml": "ob1", "mpi_yield_when_idle": 1}
    env = {f"OMPI_MCA_{name}": value for name, value in settings.items()}
    env["PYTHONPATH"] = os.pathsep.join(map(str, [tmp_path, ROOT]))
    said = resume_and_compare(document, tmp_path, [*first, MPIEXEC, "-n", 4, *options], env)
    assert [host for host, _, _ in said] == [f"{hosts}-{number}" for number in (1, 1, 2, 2)]
    assert len({processor for _, processor, _ in said}) == 1 + unlike
    (wire,) = json.loads(
        launch("ip", "-n", f"{hosts}-2", "-j", "-s", "link", "show", "wire").stdout
    )
    assert wire["stats64"]["rx"]["bytes"] > (100_000 if document is LATTICE else 10_000)
