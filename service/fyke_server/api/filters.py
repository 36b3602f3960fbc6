"""Apply a reader's `where.` and `on=enter` parameters to its rows, off the event loop."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

from fyke.rows import TextBlock
from fyke.rows.row_filter import RowFilter
from fyke.runtime.pool import Share
from fyke_server.api import frames
from fyke_server.api.starts import check_id
from fyke_server.errors import Code, RequestError
from fyke_server.graph.reader import Reader
from fyke_server.storage.history import Cursor, Feed, History, Page

T = TypeVar("T")

# On the loop's default threads, many subscribers would delay the planning of a registration.
_threads = ThreadPoolExecutor(thread_name_prefix="filter")


class Filter:
    """One reader's filter. Without a `RowFilter` it passes everything, at no cost."""

    def __init__(self, row_filter: RowFilter | None, share: Share) -> None:
        self._row_filter, self._share = row_filter, share

    @classmethod
    async def of(
        cls,
        reader: Reader,
        name: str,
        feed: Feed,
        conditions: Sequence[tuple[str, str]],
        *,
        on_enter: bool = False,
    ) -> Self:
        if not conditions and not on_enter:
            return cls(None, reader.lease.share())
        current, info = await reader.service.inspect(
            lambda state: (state.history.feed(name), state.queries.describe(name).info)
        )
        check_id(current, feed.query_id)
        columns = {column: place for place, column in enumerate(info.columns)}
        where = [
            (_place(columns, column, f"'where.{column}'"), text)
            for column, text in dict.fromkeys(conditions)
        ]
        key = None
        if on_enter:
            key = sorted({_place(columns, part, "'on'") for part in info.definition.key or columns})
        row_filter = await asyncio.wrap_future(_threads.submit(RowFilter, where, key))
        (share := reader.lease.share()).resize(row_filter.memory_bytes())
        return cls(row_filter, share)

    @property
    def passes_all(self) -> bool:
        return self._row_filter is None

    async def rows(self, block: TextBlock) -> TextBlock:
        if self._row_filter is None or not len(block):
            return block
        return await self._run(self._row_filter, RowFilter.rows, block)

    async def changes(self, page: Page) -> Page:
        """Filter a page. Its cursor is kept, so `through` advances even if no change is left."""
        if self._row_filter is None or not page.parts:
            return page
        text = await self._run(self._row_filter, _changes, page.parts)
        return page._replace(parts=[memoryview(text)])

    async def roll_back(self, history: History, feed: Feed, seq: int, cursor: Cursor) -> None:
        """Rewind the count of rows for each key, from the rows at `seq` to an earlier cursor."""
        if self._row_filter is None:
            return
        place = Cursor(cursor.after)
        while place.after < seq:
            parts, place, _ = history.read(feed, place, frames.MAX_ITEMS_BYTES)
            await self._run(self._row_filter, _undo, parts, seq)
        # A large step is always cut at the same places, so this lands on a cursor inside a step.
        place = Cursor(cursor.after)
        while place < cursor:
            page = await self.changes(history.read(feed, place, frames.MAX_ITEMS_BYTES))
            place = page.cursor
            if not place.skip or place > cursor:
                raise RequestError(
                    Code.INVALID_REQUEST, "the cursor is not one that this query gave out"
                )

    async def _run(self, row_filter: RowFilter, work: Callable[..., T], *arguments: object) -> T:
        """Run work on a thread. Raise `PoolError` if the key counts outgrow their memory share."""
        outcome = await asyncio.wrap_future(_threads.submit(work, row_filter, *arguments))
        self._share.resize(row_filter.memory_bytes())
        return outcome


def _changes(row_filter: RowFilter, parts: list[memoryview]) -> bytes:
    return row_filter.changes(b"".join(parts))


def _undo(row_filter: RowFilter, parts: list[memoryview], through: int) -> None:
    row_filter.undo(b"".join(parts), through)


def _place(columns: dict[str, int], column: str, parameter: str) -> int:
    if column not in columns:
        raise RequestError(
            Code.INVALID_REQUEST,
            f"parameter {parameter}: the query has no column {column!r}; "
            f"it has {', '.join(columns) or 'none'}",
        )
    return columns[column]
