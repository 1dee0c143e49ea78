"""The team of all ranks that were launched together."""

import os
import sys
from functools import cache

from hpcsim.errors import InputError
from hpcsim.parallel.team import ALONE, Team

# What each launcher tells a process: how many were started, and which of them it is.
# SLURM_NTASKS is not among them, because a batch script that launches nothing has it too.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher has them. Starts no MPI."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            place = os.environ.get(rank, "")
            return int(place) if place.isdigit() else 0, int(os.environ[size])
    return 0, 1


def _unknown_launcher() -> bool:
    """Whether a launcher that gives no size (PMIx, Cray PALS) started this process."""
    sized = any(size in os.environ for size, _ in _LAUNCHERS)
    return not sized and any(name in os.environ for name in ("PMIX_RANK", "PALS_RANKID"))


@cache
def world() -> Team:
    """All ranks. MPI is loaded only if a launcher started more than one."""
    _, expected = launched()
    if expected == 1 and not _unknown_launcher():
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        reason = str(error).strip().splitlines()[0]
        raise InputError(
            f"{expected} processes were launched, but MPI does not load ({reason}). "
            "Load your site's MPI module, or install one with: pip install mpich"
        ) from None
    size = MPI.COMM_WORLD.Get_size()
    if size != expected and not _unknown_launcher():
        library = " ".join(MPI.Get_library_version().splitlines()[0].split()).split(",")[0]
        raise InputError(
            f"{expected} processes were launched, but MPI ({library}) sees {size}: the launcher "
            "does not match the library. Use that library's own mpiexec, or srun with "
            "--mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI). MPI4PY_MPIABI=openmpi or mpich "
            "chooses the library"
        )
    return Team(MPI.COMM_WORLD.Dup()) if size > 1 else ALONE


def _running() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized()


def is_first() -> bool:
    """Whether this process is the one that speaks for all. Starts no MPI."""
    if _running() and (comm := sys.modules["mpi4py.MPI"].COMM_WORLD).Get_size() > 1:
        return bool(comm.Get_rank() == 0)
    return launched()[0] == 0


def abort(status: int) -> None:
    """End every rank, for a failure that the others cannot learn of. Alone, do nothing."""
    if _running() and (comm := sys.modules["mpi4py.MPI"].COMM_WORLD).Get_size() > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        comm.Abort(status)
