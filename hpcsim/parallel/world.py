"""The team of all ranks that were launched together."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from hpcsim.errors import InputError
from hpcsim.parallel.team import ALONE, Team

# What an MPI launcher tells a process: which one it is and, with some, how many were started.
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID")
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
# SLURM's own may be inherited from the step that a launcher was started in, so they count last.
# SLURM_NTASKS says nothing, because a batch script that launches nothing has it too.
_STEP_RANK, _STEP_SIZE = "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"


def _number(*names: str) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def launched() -> tuple[int, int]:
    """This process's rank and the least number of ranks, as the launcher has it. Starts no MPI."""
    step = _number(_STEP_SIZE)
    rank = _number(*_RANKS, *([_STEP_RANK] if step else [])) or 0
    return rank, _number(*_SIZES) or max(step or 1, rank + 1)


def _refusal(cause: str, remedy: str) -> InputError:
    _, expected = launched()
    if "SLURM_PTY_PORT" in os.environ and _number(*_SIZES) is None and expected > 1:
        return InputError(
            f"this seems to be a shell from `srun --pty` with {expected} tasks, and MPI {cause}. "
            f"For all of them, start the command with `mpiexec -n {expected}`. "
            f"For one process, first `unset {_STEP_SIZE}`"
        )
    count = _number(*_SIZES) or (expected if _number(_STEP_SIZE) == expected > 1 else "several")
    return InputError(f"{count} processes were launched, but MPI {cause}. {remedy}")


@cache
def world() -> Team:
    """All ranks. MPI is loaded only if a launcher may have started more than one."""
    _, expected = launched()
    size_unknown = _number(*_SIZES) is None and _number(*_RANKS) is not None
    if expected == 1 and not size_unknown:
        return ALONE
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        if expected == 1 and _number(_STEP_SIZE) == 1:  # one task, where srun always offers PMIx
            return ALONE
        raise _refusal(
            f"does not load ({str(error).strip().splitlines()[0]})",
            "Load your site's MPI module, or install one with: pip install mpich",
        ) from None
    size = MPI.COMM_WORLD.Get_size()
    if size != expected and not (size_unknown and size > 1):
        library = " ".join(MPI.Get_library_version().splitlines()[0].split()).split(",")[0]
        raise _refusal(
            f"({library}) sees {size}",
            "The launcher does not match the library. Use that library's own mpiexec, or srun "
            "with --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI). MPI4PY_MPIABI=openmpi or mpich "
            "chooses the library",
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


def reports_errors() -> bool:
    """The first does. But told of no size, it cannot know that it has missed the others."""
    sized = _number(*_SIZES, _STEP_SIZE) is not None
    joined = _running() and sys.modules["mpi4py.MPI"].COMM_WORLD.Get_size() > 1
    return is_first() or (launched()[0] == 1 and not sized and not joined)


def abort(status: int) -> None:
    """End every rank, for a failure that the others cannot learn of. Alone, do nothing."""
    if _running() and (comm := sys.modules["mpi4py.MPI"].COMM_WORLD).Get_size() > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        comm.Abort(status)


@contextmanager
def or_abort(seconds: float, message: str) -> Iterator[None]:
    """For a library's call that may never return: end every rank if the block takes so long."""

    def give_up() -> None:
        print(f"hpcsim: {message}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # or the launcher may drop it
        abort(1)

    timer = threading.Timer(seconds, give_up)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
