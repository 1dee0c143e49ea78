"""Finds a kernel's machine code in the cache, or has it compiled."""

import contextlib
import fcntl
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import llvmlite
import numpy as np

from hpcsim.compiler import files
from hpcsim.compiler.target import CHECKED, processor
from hpcsim.errors import HpcsimError
from hpcsim.parallel.interrupts import stop_if_asked
from hpcsim.parallel.team import Team

_LOOK_SECONDS = 0.1


def _folder() -> Path | None:
    """The first cache folder that can be written, if any."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    with contextlib.suppress(OSError):
        folder = Path(os.environ.get("HPCSIM_CACHE") or Path(home, "hpcsim"))
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"hpcsim-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        # This holds code that we run, so nobody else may have put it there.
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return None


def _compile(module: str, source: str, functions: str) -> bytes:
    """Run numba in a process of its own, which keeps its memory and settings out of this one."""
    if source:
        logging.getLogger("hpcsim").info("compiling this model, which later runs will not need to")
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env["PYTHONPATH"] = os.pathsep.join([str(files.PACKAGE.parent), *filter(None, sys.path)])
    # The compiler optimises once, at the end, instead of function by function.
    env["NUMBA_OPT"] = "0"
    command = [sys.executable, "-P", "-m", "hpcsim.compiler.build", module, functions]
    with (
        subprocess.Popen(
            [*command, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=env,
            process_group=0,  # Ctrl-C is for the run to handle
        ) as process,
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            talk = pool.submit(process.communicate, source.encode())
            while wait([talk], _LOOK_SECONDS).not_done:
                stop_if_asked()
        finally:
            process.kill()
    code, complaints = talk.result()
    if process.returncode:
        stop_if_asked()  # a scheduler's signal may reach the compiler before it can ignore it
        cause = complaints.decode(errors="replace") or f"exit status {process.returncode}"
        raise HpcsimError(f"the {module} kernel did not compile:\n{cause}")
    return code


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait for whoever is compiling the same kernel. Without locks, both simply compile it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            file = stack.enter_context(path.with_suffix(".lock").open("w"))
            while True:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                stop_if_asked()
                time.sleep(_LOOK_SECONDS)
        yield


def _fetch(module: str, source: str) -> bytes:
    folder = _folder()
    if folder is None:
        return _compile(module, source, "").partition(b"\n")[2]

    def named(source: str, suffix: str) -> Path:
        key = repr((source, processor(), CHECKED, llvmlite.__version__, str(files.PACKAGE)))
        return folder / f"{module}-{files.fingerprint(key.encode())}{suffix}"

    path = named(source, ".kernel")
    if code := files.read(path):
        return code
    with _turn(path):
        if code := files.read(path):
            return code
        content = _compile(module, source, str(named("", ".functions")))
        files.write(path, content)
    return content.partition(b"\n")[2]


def machine_code(module: str, source: str, team: Team) -> bytes:
    """The object code of a kernel for this rank's processor. Collective.

    The first rank with each kind of processor fetches it for the others.
    """
    code = b""
    while True:
        first = np.array([team.size if code else team.rank])
        team.reduce(first, "min")
        if (leader := int(first[0])) == team.size:
            return code
        with team.together():
            if team.rank == leader:
                code = _fetch(module, source)
        made_for, made = team.broadcast((processor(), code), leader)
        if made_for == processor():
            code = made
