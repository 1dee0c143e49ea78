"""Finds a kernel's machine code in the cache, or has it compiled."""

import contextlib
import fcntl
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import llvmlite

from hpcsim.compiler import files
from hpcsim.compiler.target import CHECKED, processor
from hpcsim.errors import HpcsimError
from hpcsim.parallel.team import Team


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
    done = subprocess.run(
        [sys.executable, "-P", "-m", "hpcsim.compiler.build", module, functions],
        input=source.encode(),
        capture_output=True,
        env=env,
        process_group=0,  # Ctrl-C is for the run to handle
    )
    if done.returncode:
        raise HpcsimError(f"the {module} kernel did not compile:\n{done.stderr.decode()}")
    return done.stdout


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait for whoever is compiling the same kernel. Without locks, both simply compile it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(path.with_suffix(".lock").open("w")), fcntl.LOCK_EX)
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
    """The object code of a kernel for this rank's processor. Collective."""
    code: bytes | HpcsimError = b""
    if team.rank == 0:
        try:
            code = _fetch(module, source)
        except HpcsimError as error:
            code = error
    made_for, code = team.broadcast((processor(), code))
    if isinstance(code, HpcsimError):
        raise code
    return code if made_for == processor() else _fetch(module, source)
