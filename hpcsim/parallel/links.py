"""Messages among the processes of one machine, over a socket from rank 0 to each other rank.

Rank 0 passes on what the others send to each other, so N ranks need N sockets, not N squared. A
thread empties each socket into the inbox, so a sender never waits for its receiver's program.
"""

import pickle
import socket
import struct
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_HEAD = struct.Struct("<iiiq")  # the source, the target, the tag, and the length of what follows
_FAILURE = -1  # the tag of an exception that ended a rank's work


class Links:
    """One rank's end. Messages with one source and one tag arrive in the order of their sending."""

    def __init__(
        self, rank: int, sockets: dict[int, socket.socket], lost: Callable[[int], Exception]
    ) -> None:
        """`sockets` are by the rank at their far end. `lost(rank)` says why one was closed."""
        self.rank, self._sockets, self._lost = rank, sockets, lost
        self.failure: Exception | None = None
        self._inbox: dict[int, list[tuple[int, bytes]]] = defaultdict(list)  # by tag
        self._news = threading.Condition()
        self._sending = {peer: threading.Lock() for peer in sockets}
        self._readers = [
            threading.Thread(target=self._read, args=[peer], daemon=True) for peer in sockets
        ]
        for link, reader in zip(sockets.values(), self._readers, strict=True):
            link.setblocking(True)  # whatever default timeout the program has set
            reader.start()

    def send(self, value: Any, targets: list[int], tag: int) -> None:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        for target in targets:
            self._write(self.rank, target, tag, data)

    def fail(self, error: Exception) -> None:
        """Make rank 0 raise this, where it would otherwise wait for ever."""
        self.send(error, [0], _FAILURE)

    def receive(self, source: int, tag: int) -> Any:
        with self._news:
            while source not in (sources := [sender for sender, _ in self._inbox[tag]]):
                if self.failure is not None:
                    raise self.failure
                self._news.wait()
            _, data = self._inbox[tag].pop(sources.index(source))
        return pickle.loads(data)

    def sender(self, tag: int, wait: bool) -> int | None:
        """The source of the oldest message with this tag, if any. A failure ends the `wait`."""
        with self._news:
            self._news.wait_for(lambda: self._inbox[tag] or self.failure or not wait)
            return self._inbox[tag][0][0] if self._inbox[tag] else None

    def wait_until_closed(self) -> None:
        """Wait for the far end of every socket to close."""
        for reader in self._readers:
            reader.join()

    def _write(self, source: int, target: int, tag: int, data: bytes) -> None:
        peer = target if self.rank == 0 else 0
        with self._sending[peer], suppress(ConnectionError):  # the reader reports a lost peer
            self._sockets[peer].sendall(_HEAD.pack(source, target, tag, len(data)) + data)

    def _read(self, peer: int) -> None:
        try:
            with suppress(ConnectionError), self._sockets[peer].makefile("rb") as stream:
                while len(head := stream.read(_HEAD.size)) == _HEAD.size:
                    source, target, tag, length = _HEAD.unpack(head)
                    if len(data := stream.read(length)) == length:
                        self._deliver(source, target, tag, data)
            raise self._lost(peer)
        except Exception as error:
            self._break(error)

    def _deliver(self, source: int, target: int, tag: int, data: bytes) -> None:
        if target != self.rank:
            self._write(source, target, tag, data)
        elif tag == _FAILURE:
            self._break(pickle.loads(data))
        else:
            with self._news:
                self._inbox[tag].append((source, data))
                self._news.notify_all()

    def _break(self, error: Exception) -> None:
        with self._news:
            self.failure = self.failure or error
            self._news.notify_all()
