"""Serve a result in pages that are all as of one `seq`.

A cursor names a reader that is kept between requests. Each reader pins a version of the graph, and
one for `/v1/match` also holds its query, so cursors are limited in number and in lifetime.
"""

import asyncio
import re
import secrets
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass, field

from fyke.rows import TextBlock
from fyke.runtime.pool import Share
from fyke_server.api import frames
from fyke_server.api.frames import Pieces
from fyke_server.config.settings import MIB, Settings
from fyke_server.errors import Code, RequestError
from fyke_server.graph.leases import Lease
from fyke_server.graph.reader import Rows
from fyke_server.graph.service import Service
from fyke_server.storage.history import fitting_stop, items

# An answer is gathered in memory, so that a failure still has its status. A subscription's snapshot
# streams a result of any size.
_MAX_ANSWER_MIB = 256
_MAX_PAGE_BYTES = 8 * MIB  # Each cursor keeps its latest page, for a retry.


class _Pages:
    """Cuts rows into pages. It reads one row ahead, which shows whether a page is the last."""

    def __init__(self, rows: Rows) -> None:
        self.has_more = True
        self.rows = rows
        self._ahead: TextBlock | None = None
        self._is_read = False

    async def take(self, limit: int, max_bytes: int, share: Share) -> list[memoryview]:
        """Read a page, which ends with the row that passes `max_bytes`, and charge `share`."""
        parts: list[memoryview] = []
        count = size = 0
        while self._ahead or not self._is_read:
            if not (block := self._ahead):
                self._ahead, self._is_read = await self.rows.read(limit + 1 - count)
                continue
            if count == limit or size >= max_bytes:
                return parts
            stop = min(len(block), limit - count, fitting_stop(block, 0, max_bytes - size) + 1)
            parts.append(items(block, 0, stop))
            share.grow(len(parts[-1]))
            self._ahead = block.part(stop, len(block))
            count, size = count + stop, size + len(parts[-1])
        self.has_more = False
        return parts


async def first_rows(rows: Rows, limit: int, settings: Settings, share: Share) -> Pieces:
    """Return an answer with the first rows and no cursor."""
    pages = _Pages(rows)
    most_mib = min(_MAX_ANSWER_MIB, settings.max_query_mib, settings.reader_mib / 2)
    parts = await pages.take(limit, int(most_mib * MIB), share)
    return frames.results(rows.seq, parts, rows.problems, truncated=pages.has_more)


@dataclass
class _PagedResult:
    subject: Hashable  # What was asked for, which each later request must ask for again.
    pages: _Pages
    release: Callable[[], None]
    share: Share  # The memory of its definition and its latest page.
    deadline: float  # In the event loop's time.
    definition_bytes: int
    key: str = field(default_factory=lambda: secrets.token_hex(12))
    served: int = 0  # The pages sent. The cursor with this number asks for the next.
    latest: Pieces = field(default_factory=list)
    expiry: asyncio.TimerHandle | None = None
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


class Cursors:
    """One graph's results that are being read in pages. Only the event loop may use it."""

    def __init__(self, service: Service) -> None:
        self._service, self._settings = service, service.settings
        self._results: dict[str, _PagedResult] = {}

    @property
    def open(self) -> int:
        return sum(result.pages.has_more for result in self._results.values())

    async def first_page(self, subject: Hashable, rows: Rows, limit: int, lease: Lease) -> Pieces:
        deadline = asyncio.get_running_loop().time() + self._settings.pin_seconds
        pages = _Pages(rows)
        with ExitStack() as until_kept:
            share = until_kept.enter_context(lease.pool.share())
            share.resize(lease.input.size)
            parts = await pages.take(limit, _page_bytes(share), share)
            if not pages.has_more:
                return frames.results(rows.seq, parts, rows.problems, truncated=False)
            self._make_room()
            until_kept.pop_all()
        result = _PagedResult(subject, pages, rows.keep(), share, deadline, lease.input.size)
        self._results[result.key] = result
        return self._serve(result, parts)

    async def next_page(self, subject: Hashable, cursor: str, limit: int) -> Pieces:
        """Return a cursor's page. Repeating a cursor repeats the page, in case it was lost."""
        parsed = re.fullmatch(r"([0-9a-f]{24})\.([1-9][0-9]{0,17})", cursor)
        if parsed is None:
            raise RequestError(
                Code.INVALID_REQUEST, "parameter 'cursor': it must be the `next` of a page"
            )
        key, number = parsed[1], int(parsed[2])
        async with self._result(key).lock:
            result = self._result(key)  # It may have ended during the wait.
            if result.subject != subject:
                raise RequestError(
                    Code.INVALID_REQUEST,
                    "parameter 'cursor': it is of another query; "
                    "send it with the path and the body that gave the first page",
                )
            if number == result.served - 1:
                return result.latest
            if number != result.served or not result.pages.has_more:
                raise RequestError(
                    Code.CURSOR_EXPIRED,
                    "only the latest page can be asked for again; use its `next`",
                )
            return self._serve(result, await self._take(result, limit))

    def _result(self, key: str) -> _PagedResult:
        if key not in self._results:
            settings = self._settings
            raise RequestError(
                Code.CURSOR_EXPIRED,
                f"a cursor lasts {settings.cursor_seconds:g} s between pages, "
                f"{settings.pin_seconds:g} s in all, and not across a restart; "
                "start again with ?paged=true",
            )
        return self._results[key]

    async def _take(self, result: _PagedResult, limit: int) -> list[memoryview]:
        if result.expiry:
            result.expiry.cancel()  # If it fired now, the reader would seem to have no more rows.
        result.latest, share = [], result.share
        share.resize(result.definition_bytes)
        try:
            async with self._service.time_limit(result.deadline):
                return await result.pages.take(limit, _page_bytes(share), share)
        except BaseException:
            self._end(result)  # Some rows may be lost with this page.
            raise

    def _serve(self, result: _PagedResult, parts: list[memoryview]) -> Pieces:
        pages, loop = result.pages, asyncio.get_running_loop()
        result.served += 1
        cursor = f"{result.key}.{result.served}" if pages.has_more else None
        result.latest = frames.results(
            pages.rows.seq, parts, pages.rows.problems, truncated=pages.has_more, cursor=cursor
        )
        if not pages.has_more:
            result.release()
        seconds = min(self._settings.cursor_seconds, result.deadline - loop.time())
        result.expiry = loop.call_later(seconds, self._end, result)
        return result.latest

    def _make_room(self) -> None:
        """At the limit, evict a finished result, which is kept only for a retry, or else raise."""
        most = self._settings.max_cursors
        if len(self._results) < most:
            return
        finished = next((kept for kept in self._results.values() if not kept.pages.has_more), None)
        if finished is None:
            raise RequestError(
                Code.TOO_MANY_CURSORS,
                f"the server has its --max-cursors of {most:,}; "
                "one ends with its last page, or when it is left unused",
            )
        self._end(finished)

    def _end(self, result: _PagedResult) -> None:
        if result.expiry:
            result.expiry.cancel()
        del self._results[result.key]
        result.share.close()
        result.release()


def _page_bytes(share: Share) -> int:
    """Shrink pages while memory is short, leaving room for the answer that sends each."""
    return max(1, min(_MAX_PAGE_BYTES, (share.limit - share.size) // 4))
