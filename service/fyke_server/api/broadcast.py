"""Subscribers by feed: when they wake, and the frames that they share.

They wait in the event loop, and the sequencer's thread publishes. A frame costs the loop about the
same for one change as for hundreds, so an audience that has been woken rests in proportion to its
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
_REST_SECONDS_EACH = 0.0005
_MAX_REST_SECONDS = 1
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
        self.members: set[asyncio.Event] = set()
        self.pace = Throttle(self._wake)
        self.seq = history.seq  # The members have been woken for every step up to this.
        self.heartbeats = 0  # When this moves, each member is due a frame even if it has no news.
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
        if len(self.members) > 1:
            if len(self._frames) == _SHARED_FRAMES:
                del self._frames[next(iter(self._frames))]
            self._frames[cursor] = frame
        return frame

    def close(self) -> None:
        self._heartbeat.cancel()

    def _wake(self) -> float:
        if not self.members:  # The last one left during the rest.
            return 0
        self.seq = self._history.seq
        self._frames.clear()
        for news in self.members:
            news.set()
        self._heartbeat.cancel()
        self._heartbeat = self._next_heartbeat()
        return _rest_seconds(len(self.members))

    def _next_heartbeat(self) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(_HEARTBEAT_SECONDS, self._beat)

    def _beat(self) -> None:
        self.heartbeats += 1
        self.pace.ask()


class Broadcaster:
    def __init__(self, history: History) -> None:
        self._history = history
        self._by_feed: dict[Feed, SubscriberGroup] = {}
        self._loop: asyncio.AbstractEventLoop | None = None
        self._progress = Throttle(self._share_progress)
        history.listen(self._notify)

    @contextmanager
    def joined(self, feed: Feed) -> Iterator[tuple[SubscriberGroup, asyncio.Event]]:
        """A feed's audience, and an event that is set when there may be more to read."""
        self._loop = asyncio.get_running_loop()
        if feed not in self._by_feed:
            self._by_feed[feed] = SubscriberGroup(self._history, feed)
        audience, news = self._by_feed[feed], asyncio.Event()
        audience.members.add(news)
        try:
            yield audience, news
        finally:
            audience.members.remove(news)
            if not audience.members:
                self._by_feed.pop(feed).close()

    def _notify(self, changed: Collection[Feed]) -> None:
        """Any thread may call this. One who starts an audience later reads the history anyway."""
        if self._loop and self._by_feed:
            with suppress(RuntimeError):  # The loop has just closed.
                self._loop.call_soon_threadsafe(self._published, changed)

    def _published(self, changed: Collection[Feed]) -> None:
        for feed in changed:
            if audience := self._by_feed.get(feed):
                audience.pace.ask()
        self._progress.ask()

    def _share_progress(self) -> float:
        for audience in self._by_feed.values():
            if audience.seq != self._history.seq:
                audience.pace.ask()
        subscribers = sum(len(audience.members) for audience in self._by_feed.values())
        return max(_PROGRESS_SECONDS, _rest_seconds(subscribers))


def _rest_seconds(subscribers: int) -> float:
    return min(subscribers * _REST_SECONDS_EACH, _MAX_REST_SECONDS)


_TIMER_SECONDS = 0.001  # The event loop has no finer timer.


class Throttle:
    """Calls `act`, which returns how long to rest before the next call. For the loop's thread."""

    def __init__(self, act: Callable[[], float]) -> None:
        self._act = act
        self._resting = False
        self._asked = False

    def ask(self) -> None:
        self._asked = True
        if not self._resting:
            self._take_turn()

    def _take_turn(self) -> None:
        asked, self._asked = self._asked, False
        seconds = self._act() if asked else 0
        self._resting = seconds >= _TIMER_SECONDS
        if self._resting:
            asyncio.get_running_loop().call_later(seconds, self._take_turn)
