"""A dispatcher on rank 0 that hands out work and spreads the word to halt, without taking a core.

A thread answers while rank 0 simulates, since kernels release the GIL. Only plain sends and
receives are used: one-sided MPI may wait until its target next calls the library.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

from hpcsim.parallel.team import Team

_ASK, _ANSWER, _HALT = 1, 2, 3


def _threads_allowed() -> bool:
    from mpi4py import MPI

    return bool(MPI.Query_thread() == MPI.THREAD_MULTIPLE)


class Dispatcher:
    """Answers the questions of `clients` by calling `answer` on rank 0, which is one of them.

    All ranks of the team make and close it. In between only the clients use it.
    """

    def __init__(self, team: Team, clients: list[int], answer: Callable[..., Any]) -> None:
        self._rank = team.rank
        self._answer = answer
        self._others = [rank for rank in clients if rank != 0]
        self._comm = team.comm.Dup() if self._others else None
        self._present = len(self._others)
        self._lock = threading.RLock()
        self._halted = self._told = False
        self._sends: list[Any] = []
        self._thread = None
        if self._others and self._rank == 0 and _threads_allowed():
            self._thread = threading.Thread(target=self._serve_until_empty, daemon=True)
            self._thread.start()

    def ask(self, *question: Any) -> Any:
        if self._rank == 0:
            with self._lock:
                return self._answer(*question)
        assert self._comm is not None
        self._comm.send(question, 0, _ASK)
        return self._comm.recv(source=0, tag=_ANSWER)

    def halt(self) -> None:
        """Make `halted` true for every client."""
        if self._rank == 0:
            self._tell_all()
        elif self._comm is not None and not self._halted:
            self._comm.send("halt", 0, _ASK)
        self._halted = True

    def halted(self) -> bool:
        if self._comm is None:
            return self._halted
        if self._rank == 0:
            while self._thread is None and self._serve():
                pass
        elif not self._told and (message := self._comm.improbe(0, _HALT)):
            message.recv()
            self._halted = self._told = True
        return self._halted

    def close(self, meanwhile: Callable[[], Any]) -> None:
        """Wait for all clients to leave, calling `meanwhile` now and then."""
        if self._comm is None:
            return
        if self._rank == 0:
            while self._present:
                meanwhile()
                self.halted()
                time.sleep(0.002)
            if self._thread is not None:
                self._thread.join()
            self._tell_all()  # each client gets this once, so no message is left unread
            for request in self._sends:
                request.wait()
        elif self._rank in self._others:
            self._comm.send("leave", 0, _ASK)
            while not self._told:
                self.halted()
                time.sleep(0.002)
        Team(self._comm).wait()
        self._comm.Free()
        self._comm = None

    def _tell_all(self) -> None:
        with self._lock:
            if self._comm is not None and not self._told:
                self._sends = [self._comm.isend(None, rank, _HALT) for rank in self._others]
            self._halted = self._told = True

    def _serve(self) -> bool:
        from mpi4py import MPI

        assert self._comm is not None
        status = MPI.Status()
        message = self._comm.improbe(MPI.ANY_SOURCE, _ASK, status)
        if not message:
            return False
        question = message.recv()
        if question == "leave":
            self._present -= 1
        elif question == "halt":
            self._tell_all()
        else:
            self._comm.send(self.ask(*question), status.Get_source(), _ANSWER)
        return True

    def _serve_until_empty(self) -> None:
        last = time.monotonic()
        while self._present:
            # The first probe may only move a message in from the network, for the second to see.
            if self._serve() or self._serve():
                last = time.monotonic()
            else:  # a client waits at most a few percent of the time since it last asked
                time.sleep(min(max((time.monotonic() - last) / 20, 0.0003), 0.005))
