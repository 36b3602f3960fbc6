"""Wake subscribers, which wait in the event loop, when the sequencer's thread publishes."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from fyke_server.storage.history import Feed

# Changes go out at once. A `through` that merely advances goes out at most this often, or each
# subscriber of a quiet query would cost a frame for every batch.
_PROGRESS_SECONDS = 0.02


class Wakeups:
    def __init__(self) -> None:
        self._watchers: defaultdict[Feed, set[asyncio.Event]] = defaultdict(set)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._resting = False
        self._missed_progress = False

    @contextmanager
    def watching(self, feed: Feed) -> Iterator[asyncio.Event]:
        """An event that is set when there may be more to read from `feed`."""
        self._loop = asyncio.get_running_loop()
        news = asyncio.Event()
        self._watchers[feed].add(news)
        try:
            yield news
        finally:
            self._watchers[feed].remove(news)
            if not self._watchers[feed]:
                del self._watchers[feed]

    def notify(self, changed: Collection[Feed]) -> None:
        """Any thread may call this. One who starts to watch later reads the history anyway."""
        if self._loop and self._watchers:
            with suppress(RuntimeError):  # The loop has just closed.
                self._loop.call_soon_threadsafe(self._published, changed)

    def _published(self, changed: Collection[Feed]) -> None:
        self._wake(changed)
        self._missed_progress = True
        if not self._resting:
            self._share_progress()

    def _share_progress(self) -> None:
        self._resting, self._missed_progress = self._missed_progress, False
        if self._resting:
            self._wake(self._watchers)
            asyncio.get_running_loop().call_later(_PROGRESS_SECONDS, self._share_progress)

    def _wake(self, feeds: Collection[Feed]) -> None:
        for feed in feeds:
            for news in self._watchers.get(feed, ()):
                news.set()
