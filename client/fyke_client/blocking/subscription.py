"""Subscriptions and mirrors for threads: feed a `Follower` from a WebSocket, and reconnect."""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Self

from websockets.sync.client import ClientConnection, connect

from fyke_client.errors import ServerError
from fyke_client.following import SOCKET_ERRORS, Follower, MirroredRows
from fyke_client.values import Change, Result, Update


class Subscription:
    """An iterator of changes. It starts when it is entered or first read.

    One thread reads it. Any thread may close it, which ends the reader's loop.
    """

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._socket: ClientConnection | None = None
        self._hang_up: Callable[[], object] = lambda: None
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        self._fill()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closed.set()
        self._hang_up()

    @property
    def is_live(self) -> bool:
        return self._follower.is_live and not self._closed.is_set()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Change:
        while self._fill():
            if (change := self._follower.take_change()) is not None:
                return change
        raise StopIteration

    def updates(self) -> Iterator[Update]:
        """Yield the changes in whole steps. An update also comes when no row has changed."""
        while self._fill():
            yield self._follower.take_update()

    def _fill(self) -> bool:
        """Wait until an update is ready or the subscription is closed. Return False if closed."""
        while not self._closed.is_set() and not self._follower.is_ready:
            try:
                text = (self._socket or self._connect()).recv()
            except SOCKET_ERRORS as error:
                self._recover(error)
                continue
            try:
                self._follower.receive(text)
            except ServerError as error:
                self._recover(error)
        return not self._closed.is_set()

    def _connect(self) -> ClientConnection:
        stack = ExitStack()
        socket: ClientConnection = stack.enter_context(connect(**self._follower.socket_options()))
        self._socket = socket
        # A bare `for` loop that is left early has nobody to close it.
        self._hang_up = weakref.finalize(self, stack.close)
        self._follower.connected()
        if self._closed.is_set():  # By another thread, during the handshake.
            self._hang_up()
        return socket

    def _recover(self, error: Exception) -> None:
        self._hang_up()
        self._socket = None
        if not self._closed.is_set():
            self._closed.wait(self._follower.pause_after(error))


class Mirror:
    """A live copy of a result. Entering it waits for the first rows; any thread may read it."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription, self._rows = subscription, MirroredRows()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._follow, name="fyke mirror", daemon=True)

    def __enter__(self) -> Self:
        self._rows.apply(next(self._subscription.updates()))
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._subscription.close()
        self._thread.join()

    @property
    def is_live(self) -> bool:
        """False while it reconnects, when its rows are those of an earlier step."""
        return self._subscription.is_live

    def results(self, *, seq: int = 0, timeout: float | None = None) -> Result:
        """Return the rows after one whole step, waiting until that is `seq` or later."""
        if self._thread.ident is None:
            raise RuntimeError("enter the mirror first: `with client.mirror(name) as mirror`")
        with self._changed:
            if not self._changed.wait_for(lambda: self._rows.is_wait_over(seq), timeout):
                raise self._rows.overdue(seq, timeout)
            return self._rows.result()

    def _follow(self) -> None:
        ending = None
        try:
            for update in self._subscription.updates():
                with self._changed:
                    self._rows.apply(update)
                    self._changed.notify_all()
        except Exception as error:  # `results` raises it.
            ending = error
        with self._changed:
            self._rows.end(ending)
            self._changed.notify_all()
