"""The processes that `workers=N` asks for: the caller's as rank 0, and N - 1 that it starts."""

import threading
from collections.abc import Callable
from numbers import Integral
from typing import TypeVar

from hpcsim.campaign.stopping import SIGNALS, Stopper
from hpcsim.errors import InputError
from hpcsim.messages import on_command_line, option
from hpcsim.parallel.cores import allowed_cores
from hpcsim.parallel.processes import Processes, WorkerLost
from hpcsim.parallel.team import Tag, Team

T = TypeVar("T")
Warn = Callable[[str], None]
#: Collective work. It is pickled, so it must be a module's function, or a `partial` of one.
Job = Callable[[Team, Stopper, Warn], T]
#: Of so many ranks, how many a job can keep busy.
Useful = Callable[[int], int]

LONG_SECONDS = 30.0  # after so long on one core of many, a campaign says so
# More workers than both of these are taken for a slip, which could exhaust the memory.
_MOST, _MOST_PER_CORE = 64, 4


def _check(workers: object, team: Team) -> None:
    if workers is None:
        return
    auto, given = option("workers", "auto"), option("workers", workers)
    if workers != "auto":
        most = max(_MOST, _MOST_PER_CORE * allowed_cores())
        whole = isinstance(workers, Integral) and not isinstance(workers, bool)
        if not whole or workers not in range(1, most + 1):
            raise InputError(
                f"{given}: give a whole number from 1 to {most}, or {auto} for all cores"
            )
    if workers != 1 and team.size > 1:
        raise InputError(
            f"{given}: the {team.size} ranks of MPI already share the work, and each would start "
            f"workers of its own. Leave out either {option('workers')} or the MPI launcher"
        )


class Pool:
    """Does jobs on the ranks that made the user's call, or on workers if there is only one.

    The first job starts the workers, and they last until the `with` block ends.
    """

    def __init__(self, workers: int | str | None, callers: Team) -> None:
        _check(workers, callers)
        self.callers = self._team = callers
        self._workers, self._processes = workers, Processes()
        self._note: threading.Timer | None = None

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        if self._note is not None:
            self._note.cancel()
            self._note.join()
        self._processes.end()

    @property
    def size(self) -> int:
        return self._team.size

    def do(self, job: Job[T], stopper: Stopper, warn: Warn, *, useful: Useful, saves: bool) -> T:
        """Do a job on all ranks, and return this rank's result.

        If the job `saves` its work, it can be resumed after a worker is lost.
        """
        if self.size == 1:
            self._grow(useful, warn)
        if self._team is self.callers:
            return job(self._team, stopper, warn)
        stopper.pass_on = self._processes.send_signal
        if stopper.signal is not None:
            stopper.pass_on(stopper.signal)
        self._team.broadcast((job, stopper.minutes_left, on_command_line()))
        try:
            return job(self._team, stopper, warn)
        except WorkerLost as error:
            remedy = f". What was saved is kept: run again with {option('resume', True)}"
            raise WorkerLost(f"{error}{remedy * saves}") from None
        finally:
            while message := self._team.poll(Tag.WARNING):
                warn(message[1])

    def _grow(self, useful: Useful, warn: Warn) -> None:
        """Start the workers that were asked for. If none were, prepare to say what they offer."""

        def offer() -> None:
            if (cores := useful(allowed_cores())) > 1:
                warn(
                    f"this campaign runs on one core, and could use {cores}. With "
                    f"{option('workers', 'auto')} it gives the same results sooner"
                )

        if self._workers is not None:
            size = useful(allowed_cores()) if self._workers == "auto" else int(self._workers)
            if size > 1:
                self._team = self._processes.start("hpcsim.campaign.pool_worker", size, SIGNALS)
        elif self._note is None and useful(2) > 1:
            self._note = threading.Timer(LONG_SECONDS, offer)
            self._note.start()
