"""What launchers tell a process, and what it makes of that."""

import pytest

from hpcsim.parallel.world import launched
from tests.campaign.studies import LATTICE, assert_same, assert_shared, save, uninterrupted
from tests.support import HPCSIM, cli, launch, mpiexec

STEP = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0}


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_NTASKS": 8, "SLURM_PROCID": 0}, (0, 1)),  # a batch script
        (STEP | {"SLURM_PROCID": 3}, (3, 4)),
        (STEP | {"PMI_RANK": 7, "PMI_SIZE": 8}, (7, 8)),  # Hydra, whose proxies srun started
        (STEP | {"OMPI_COMM_WORLD_RANK": 1, "OMPI_COMM_WORLD_SIZE": 2}, (1, 2)),
        *(({name: 2}, (2, 3)) for name in ("PMI_ID", "PMI_RANK", "PMIX_RANK", "PALS_RANKID")),
    ],
    ids=str,
)
def test_the_rank_and_the_least_size(variables, expected, monkeypatch):
    monkeypatch.setattr("os.environ", {name: str(value) for name, value in variables.items()})
    assert launched() == expected


def test_ranks_that_are_told_no_size_find_each_other(tmp_path):
    source, out = save(LATTICE, tmp_path / "study.toml"), tmp_path / "out.h5"
    done = launch(*mpiexec(2), "-pmi-port", *HPCSIM, "run", source, "-o", out)
    assert done.stdout.count("Wrote") == 1
    assert_shared(out)
    assert_same(out, uninterrupted(LATTICE))


@pytest.mark.parametrize(
    ("variables", "told"),
    [
        ({"OMPI_COMM_WORLD_SIZE": 4}, "4 processes were launched"),
        (STEP, "4 processes were launched"),
        ({"PALS_RANKID": 1}, "several processes were launched"),
        (STEP | {"SLURM_PTY_PORT": 1}, "a shell from `srun --pty` with 4 tasks"),
    ],
    ids=["Open MPI", "srun", "no size", "shell"],
)
def test_a_process_that_finds_no_others_refuses_to_run(variables, told, tmp_path):
    assert told in cli("run", "hawk-dove", env=variables, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())
