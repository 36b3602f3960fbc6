"""Apply a reader's `where.` and `on=enter` to what it is sent, off the event loop."""

import asyncio
from collections.abc import Sequence
from typing import Self

from fyke.rows import TextBlock
from fyke.rows.sieve import Sieve
from fyke_server.api import frames
from fyke_server.api.starts import check_id
from fyke_server.errors import Code, RequestError
from fyke_server.service import Service
from fyke_server.storage.history import Cursor, Feed, History, Page


class Filter:
    """With no sieve, it passes everything at no cost."""

    def __init__(self, sieve: Sieve | None) -> None:
        self._sieve = sieve

    @classmethod
    async def of(
        cls,
        service: Service,
        name: str,
        feed: Feed,
        conditions: Sequence[tuple[str, str]],
        *,
        on_enter: bool = False,
    ) -> Self:
        if not conditions and not on_enter:
            return cls(None)
        current, info = await service.read(
            lambda state: (state.history.feed(name), state.queries.describe(name).info)
        )
        check_id(current, feed.query_id)
        columns = info.columns
        where = [(_place(columns, each, f"'where.{each}'"), text) for each, text in conditions]
        key = None
        if on_enter:
            key = [_place(columns, each, "'on'") for each in info.definition.key or columns]
        return cls(await asyncio.to_thread(Sieve, where, key))

    @property
    def passes_all(self) -> bool:
        return self._sieve is None

    async def rows(self, block: TextBlock) -> TextBlock:
        if self._sieve is None or not len(block):
            return block
        return await asyncio.to_thread(self._sieve.rows, block)

    async def changes(self, page: Page) -> Page:
        """The page's cursor stays, so `through` advances whatever is left out."""
        if self._sieve is None or not page.parts:
            return page
        text = await asyncio.to_thread(self._sieve.changes, b"".join(page.parts))
        return page._replace(parts=[memoryview(text)])

    async def roll_back(self, history: History, feed: Feed, seq: int, cursor: Cursor) -> None:
        """Having been given the rows at `seq`, count keys as they were at an earlier cursor."""
        if self._sieve is None:
            return
        place = Cursor(cursor.after)
        while place.after < seq:
            parts, place, _ = history.read(feed, place, frames.MAX_ITEMS_BYTES)
            await asyncio.to_thread(self._sieve.undo, b"".join(parts), seq)
        # A step that spans frames is always cut at the same places, so this meets a cursor in one.
        place = Cursor(cursor.after)
        while place < cursor:
            page = await self.changes(history.read(feed, place, frames.MAX_ITEMS_BYTES))
            place = page.cursor
            if not place.skip or place > cursor:
                raise RequestError(
                    Code.INVALID_REQUEST, "the cursor is not one that this query gave out"
                )


def _place(columns: list[str], column: str, parameter: str) -> int:
    if column not in columns:
        raise RequestError(
            Code.INVALID_REQUEST,
            f"parameter {parameter}: the query has no column {column!r}; "
            f"it has {', '.join(columns) or 'none'}",
        )
    return columns.index(column)
