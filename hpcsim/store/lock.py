"""Keeps two jobs from writing one output. The lock dies with its holder."""

import fcntl
import os
import threading
import time
from contextlib import suppress
from pathlib import Path

from hpcsim.errors import InputError
from hpcsim.parallel.interrupts import stop_if_asked

BEAT_SECONDS = 2.0


class Lock:
    """A file lock, and a heartbeat for file systems whose locks do not reach other nodes."""

    def __init__(self, path: Path, output: Path) -> None:
        self._path = path
        self._output = output
        self._host = os.uname().nodename
        job = os.environ.get("SLURM_JOB_ID")
        self._holder = f"process {os.getpid()} on {self._host}" + (f", job {job}" if job else "")
        self._acquire()
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def _read(self) -> str:
        try:  # opened afresh, since a network file system shows changes only then
            return self._path.read_text(errors="replace")
        except FileNotFoundError:
            return ""

    def _open(self) -> bool:
        """Return whether the file is new. Of jobs that start together, only one finds it so."""
        while True:
            self._path.parent.mkdir(exist_ok=True)
            with suppress(FileNotFoundError):  # a job that just ended took it away
                try:
                    self._descriptor = os.open(
                        self._path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666
                    )
                except FileExistsError:
                    self._descriptor = os.open(self._path, os.O_RDWR)
                    return False
                return True

    def _acquire(self) -> None:
        while True:
            new = self._open()
            try:
                if not self._take(new):
                    holder = self._read().partition("\n")[0] or "just started"
                    raise InputError(
                        f"{self._output} is being written by another job ({holder}). "
                        "Wait for it to end, or choose another output"
                    )
                with suppress(FileNotFoundError):
                    if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                        return
            except BaseException:
                os.close(self._descriptor)
                raise
            os.close(self._descriptor)

    def _take(self, new: bool) -> bool:
        try:
            # A job that was just killed may take a moment to let go.
            locked = _try_lock(self._descriptor) or _try_lock(self._descriptor, after=0.5)
            if not locked:
                return False
        except OSError:  # this file system has no locks
            locked = False
        last = "" if new else self._read()
        if new or (locked and last.split("\n")[1:2] == [self._host]):
            self._sign(0)
            return True
        for _ in range(16):
            time.sleep(BEAT_SECONDS / 4)
            stop_if_asked()
            if self._read() != last:
                return False
        # Two jobs may find the holder dead at once. The one whose name stays goes on.
        self._sign(1)
        time.sleep(BEAT_SECONDS / 4)
        now = self._read()
        return now == last or now.startswith(self._signature(1))

    def _signature(self, beat: int) -> str:
        return f"{self._holder}\n{self._host}\n{beat} {id(self)}\n"

    def _sign(self, beat: int) -> None:
        with suppress(OSError):  # a full disk is reported by the writes that matter
            os.pwrite(self._descriptor, self._signature(beat).encode(), 0)
            if beat:
                os.fsync(self._descriptor)

    def _beat(self) -> None:
        beat = 1
        while not self._released.wait(BEAT_SECONDS):
            beat += 1
            self._sign(beat)

    def release(self) -> None:
        """Let go, and remove the lock's folder if nothing else is in it."""
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            self._path.unlink()
        with suppress(OSError):
            os.close(self._descriptor)
        with suppress(OSError):
            self._path.parent.rmdir()


def _try_lock(descriptor: int, after: float = 0.0) -> bool:
    time.sleep(after)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
