"""Lets long work that has nothing to checkpoint, such as a compile, give way to a stop request."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hpcsim.errors import Stopped

Reason = Callable[[], str | None]

_REASON: ContextVar[Reason] = ContextVar("reason", default=lambda: None)


@contextmanager
def interruptible(reason: Reason) -> Iterator[None]:
    """Within the block, `stop_if_asked` raises once `reason` gives one."""
    token = _REASON.set(reason)
    try:
        yield
    finally:
        _REASON.reset(token)


def stop_if_asked() -> None:
    """It raises on this rank alone, so in a team call it within `Team.together`."""
    if reason := _REASON.get()():
        raise Stopped(reason)
