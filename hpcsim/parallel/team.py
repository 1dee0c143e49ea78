"""A team of ranks. One process is a team too, and needs no MPI library."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

from numpy.typing import NDArray

from hpcsim.errors import HpcsimError

T = TypeVar("T")


class Team:
    """The collective operations that engines need, on an mpi4py communicator or on none."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()

    def broadcast(self, value: T, root: int = 0) -> T:
        return self.comm.bcast(value, root) if self.size > 1 else value

    def scatter(self, values: list[T]) -> T:
        """This rank's item of rank 0's list."""
        return self.comm.scatter(values) if self.size > 1 else values[0]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and none on the others."""
        return (self.comm.gather(value) or []) if self.size > 1 else [value]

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

    def wait(self) -> None:
        """A barrier for long waits. MPI's own spins, and would take the core from a busy rank."""
        if self.size > 1:
            request, began = self.comm.Ibarrier(), time.monotonic()
            while not request.Test():
                time.sleep(min(0.01, (time.monotonic() - began) / 20))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise any rank's `HpcsimError` on all. No collective call may follow where one arises."""
        failure = None
        try:
            yield
        except HpcsimError as error:
            failure = error
        self.wait()
        if self.any(failure is not None):
            raise next(error for error in self.gather_all(failure) if error is not None)

    def on_first(self, action: Callable[[], T]) -> T:
        """Do something on rank 0 alone, and give every rank its result or its `HpcsimError`."""
        if self.size == 1:
            return action()
        result: Any = None
        with self.together():
            if self.rank == 0:
                result = action()
        return self.broadcast(result)  # type: ignore[no-any-return]

    @contextmanager
    def split(self, groups: int) -> Iterator["Team"]:
        """This rank's group, of `groups` whose sizes differ by one at most."""
        if groups in (1, self.size):
            yield self if groups == 1 else ALONE
            return
        comm = self.comm.Split(self.rank * groups // self.size, self.rank)
        yield Team(comm)
        comm.Free()


ALONE = Team()
