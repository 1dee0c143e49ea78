"""A team of ranks. One process is a team too, and needs no MPI library."""

from typing import Any, Literal, TypeVar

from numpy.typing import NDArray

T = TypeVar("T")


class Team:
    """The collective operations that engines need, on an mpi4py communicator or on none."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def broadcast(self, value: T, root: int = 0) -> T:
        return self.comm.bcast(value, root) if self.size > 1 else value

    def gather_all(self, value: T) -> list[T]:
        """Every rank's value. The cost grows with the team, so keep it out of inner loops."""
        return self.comm.allgather(value) if self.size > 1 else [value]

    def reduce(self, values: NDArray[Any], op: Literal["sum", "max", "min"] = "sum") -> None:
        """Combine a contiguous array over all ranks, in place. Float sums depend on the team."""
        if self.size > 1:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, values, getattr(MPI, op.upper()))

    def any(self, flag: bool) -> bool:
        if self.size == 1:
            return flag
        from mpi4py import MPI

        return bool(self.comm.allreduce(bool(flag), MPI.LOR))


ALONE = Team()
