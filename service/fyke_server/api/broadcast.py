"""Subscribers by feed: when they wake, and the frames that they share.

They wait in the event loop, and the sequencer's thread publishes. A frame costs the loop about the
same for one change as for hundreds, so an group that has been woken rests in proportion to its
size. News that comes meanwhile goes out together afterwards, and any other goes at once.

Invariant: every publication is followed by a waking, which forgets the shared frames. So one who is
given a frame that is already out of date is woken again.
"""

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from fyke_server.api import frames
from fyke_server.storage.history import Cursor, Feed, History

# Some ten times what a small frame costs, so that a crowd leaves most of the time to ingestion.
_PAUSE_SECONDS_A_SUBSCRIBER = 0.0005
_MAX_PAUSE_SECONDS = 1
# A `through` that merely advances goes out at most this often, or each subscriber of a quiet query
# would cost a frame for every batch.
_PROGRESS_SECONDS = 0.02
_HEARTBEAT_SECONDS = 5  # Well inside the 30 to 60 s after which proxies close an idle socket.
# Those who keep up are at one cursor or two. The limit is for those who read through a backlog.
_SHARED_FRAMES = 4


class Frame(NamedTuple):
    """A page as it is sent, with that page's `cursor` and `more`."""

    text: str
    cursor: Cursor
    more: bool


class SubscriberGroup:
    """The subscribers of one feed."""

    def __init__(self, history: History, feed: Feed) -> None:
        self.wakeups: set[asyncio.Event] = set()
        self.throttle = Throttle(self._wake)
        self.seq = history.seq  # The wakeups have been woken for every step up to this.
        self.heartbeats = 0  # When this moves, each member is due a frame even if it has no wakeup.
        self._history = history
        self._feed = feed
        self._frames: dict[Cursor, Frame] = {}
        self._heartbeat = self._next_heartbeat()

    def frame(self, cursor: Cursor) -> Frame:
        """The unfiltered frame that follows a cursor, made once for all who are there."""
        if frame := self._frames.get(cursor):
            return frame
        page = self._history.read(self._feed, cursor, frames.MAX_ITEMS_BYTES)
        frame = Frame(frames.changes_frame(self._feed, page), page.cursor, page.more)
        if len(self.wakeups) > 1:
            if len(self._frames) == _SHARED_FRAMES:
                del self._frames[next(iter(self._frames))]
            self._frames[cursor] = frame
        return frame

    def close(self) -> None:
        self._heartbeat.cancel()

    def _wake(self) -> float:
        if not self.wakeups:  # The last one left during the rest.
            return 0
        self.seq = self._history.seq
        self._frames.clear()
        for wakeup in self.wakeups:
            wakeup.set()
        self._heartbeat.cancel()
        self._heartbeat = self._next_heartbeat()
        return _pause_seconds(len(self.wakeups))

    def _next_heartbeat(self) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(_HEARTBEAT_SECONDS, self._beat)

    def _beat(self) -> None:
        self.heartbeats += 1
        self.throttle.request()


class Broadcaster:
    def __init__(self, history: History) -> None:
        self._history = history
        self._by_feed: dict[Feed, SubscriberGroup] = {}
        self._loop: asyncio.AbstractEventLoop | None = None
        self._progress = Throttle(self._send_progress)
        history.listen(self._notify)

    @contextmanager
    def joined(self, feed: Feed) -> Iterator[tuple[SubscriberGroup, asyncio.Event]]:
        """A feed's group, and an event that is set when there may be more to read."""
        self._loop = asyncio.get_running_loop()
        if feed not in self._by_feed:
            self._by_feed[feed] = SubscriberGroup(self._history, feed)
        group, wakeup = self._by_feed[feed], asyncio.Event()
        group.wakeups.add(wakeup)
        try:
            yield group, wakeup
        finally:
            group.wakeups.remove(wakeup)
            if not group.wakeups:
                self._by_feed.pop(feed).close()

    def _notify(self, changed: Collection[Feed]) -> None:
        """Any thread may call this. One who starts an group later reads the history anyway."""
        if self._loop and self._by_feed:
            with suppress(RuntimeError):  # The loop has just closed.
                self._loop.call_soon_threadsafe(self._published, changed)

    def _published(self, changed: Collection[Feed]) -> None:
        for feed in changed:
            if group := self._by_feed.get(feed):
                group.throttle.request()
        self._progress.request()

    def _send_progress(self) -> float:
        for group in self._by_feed.values():
            if group.seq != self._history.seq:
                group.throttle.request()
        subscribers = sum(len(group.wakeups) for group in self._by_feed.values())
        return max(_PROGRESS_SECONDS, _pause_seconds(subscribers))


def _pause_seconds(subscribers: int) -> float:
    return min(subscribers * _PAUSE_SECONDS_A_SUBSCRIBER, _MAX_PAUSE_SECONDS)


_TIMER_SECONDS = 0.001  # The event loop has no finer timer.


class Throttle:
    """Calls `action`, which returns how long to pause before the next call."""

    def __init__(self, action: Callable[[], float]) -> None:
        self._action = action
        self._is_paused = False
        self._is_requested = False

    def request(self) -> None:
        self._is_requested = True
        if not self._is_paused:
            self._run()

    def _run(self) -> None:
        is_requested, self._is_requested = self._is_requested, False
        seconds = self._action() if is_requested else 0
        self._is_paused = seconds >= _TIMER_SECONDS
        if self._is_paused:
            asyncio.get_running_loop().call_later(seconds, self._run)
