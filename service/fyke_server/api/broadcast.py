"""Wake the subscribers of each feed when it has new changes, and let them share encoded frames.

A feed holds one query's recent changes. The sequencer's thread publishes to it, and its subscribers
wait in the event loop. Sending a frame costs about the same for one change as for hundreds, so
after a group of subscribers is woken it pauses in proportion to its size. Changes published during
the pause go out together when it ends, and all others go out at once.

Invariant: every publication is followed by a wake-up, which discards the shared frames. So a
subscriber that is given an outdated frame is woken again.
"""

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from fyke_server.api import frames
from fyke_server.storage.history import Cursor, Feed, History

# About ten times the cost of a small frame, so that many subscribers leave time for ingestion.
_PAUSE_SECONDS_A_SUBSCRIBER = 0.0005
_MAX_PAUSE_SECONDS = 1
# A frame that only advances `through` is sent at most this often. Otherwise each subscriber of a
# quiet query would cost a frame for every batch.
_PROGRESS_SECONDS = 0.02
_HEARTBEAT_SECONDS = 5  # Well inside the 30 to 60 s after which proxies close an idle socket.
# Subscribers that keep up are at one or two cursors. This limit is for those that read a backlog.
_SHARED_FRAMES = 4
_TIMER_SECONDS = 0.001  # The event loop has no finer timer.


class Frame(NamedTuple):
    """The text of a page of changes, with that page's `cursor` and `more`."""

    text: str
    cursor: Cursor
    more: bool


class SubscriberGroup:
    """The subscribers of one feed."""

    def __init__(self, history: History, feed: Feed) -> None:
        self.wakeups: set[asyncio.Event] = set()  # One for each subscriber.
        self.throttle = Throttle(self._wake)
        self.seq = history.seq  # The subscribers have been woken for every step up to this.
        self.heartbeats = 0  # When this grows, each subscriber gets a frame even with no changes.
        self._history = history
        self._feed = feed
        self._frames: dict[Cursor, Frame] = {}
        self._heartbeat = self._next_heartbeat()

    def frame(self, cursor: Cursor) -> Frame:
        """Return the unfiltered frame after a cursor, encoded once for all subscribers there."""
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
        if not self.wakeups:  # The last subscriber left during the pause.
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
    """The subscriber groups of one graph."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._by_feed: dict[Feed, SubscriberGroup] = {}
        self._loop: asyncio.AbstractEventLoop | None = None
        self._progress = Throttle(self._send_progress)
        history.listen(self._notify)

    @contextmanager
    def joined(self, feed: Feed) -> Iterator[tuple[SubscriberGroup, asyncio.Event]]:
        """Join a feed's group. Yield it, and an event that is set when there may be new changes."""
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
        """Pass a publication to the loop, from any thread. A later group reads it unprompted."""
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


class Throttle:
    """Calls `action` on request, and then pauses for the seconds that `action` returns.

    All the requests during a pause lead to one call at its end. Only the event loop may use it.
    """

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
