"""Select the changes that a reader gets: where it starts, and its `where.` and `on` filters."""

import asyncio
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator
from starlette.requests import HTTPConnection

from fyke.rows import TextBlock
from fyke.rows.row_filter import RowFilter
from fyke.runtime.pool import Share
from fyke_server.api import frames
from fyke_server.api.requests import Parameters
from fyke_server.errors import Code, RequestError
from fyke_server.graph.reader import Reader
from fyke_server.storage.history import Cursor, Feed, History, Page

T = TypeVar("T")

# On the loop's default threads, many subscribers would delay the planning of a registration.
_threads = ThreadPoolExecutor(thread_name_prefix="filter")
_WHERE = "where."


def _seq_or_now(text: str) -> str:
    if not re.fullmatch(r"now|[0-9]{1,18}", text):
        raise ValueError(f"it must be a seq or 'now', not {text!r:.40}")
    return text


class Start(Parameters):
    after: Annotated[str, BeforeValidator(_seq_or_now)] | None = Field(
        default=None, description="The last `through` that the client got, or `now`."
    )
    query_id: str | None = Field(default=None, description="Refuse any other registration.")
    cursor: str | None = Field(default=None, description="The last frame's `next`, if it had one.")
    on: Literal["enter"] | None = Field(default=None, description="Not for polls.")

    @model_validator(mode="before")
    @classmethod
    def _leave_conditions(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Skip the `where.` parameters, whose names vary and may repeat: see `conditions`."""
        return {name: value for name, value in given.items() if not name.startswith(_WHERE)}


def conditions(connection: HTTPConnection) -> list[tuple[str, str]]:
    """Return the column and the value of each `?where.COLUMN=VALUE`."""
    given = connection.query_params.multi_items()
    return [(name.removeprefix(_WHERE), value) for name, value in given if name.startswith(_WHERE)]


def resume(history: History, name: str, start: Start) -> tuple[Feed, Cursor]:
    feed = history.feed(name)
    after = history.seq if start.after is None or start.after == "now" else int(start.after)
    # A restored backup still has the steps that it shares with its original, under their old id.
    if not (feed.former and start.query_id == feed.former[0] and after <= feed.former[1]):
        check_id(feed, start.query_id)
    if start.cursor is not None:
        query_id, cursor = frames.parse_next(start.cursor)
        check_id(feed, query_id)
        return feed, cursor
    if start.after is None:
        raise RequestError(Code.INVALID_REQUEST, "say where to start, with ?after= or ?cursor=")
    return feed, Cursor(after)


def check_id(feed: Feed, query_id: str | None) -> None:
    if query_id not in (None, feed.query_id):
        raise RequestError(
            Code.QUERY_REPLACED,
            f"the query_id is now {feed.query_id}, not {query_id}; start again from a snapshot",
        )


class Filter:
    """One reader's filter, run off the event loop. With no `RowFilter` it passes all, for free."""

    def __init__(
        self, row_filter: RowFilter | None, share: Share, key: list[str] | None = None
    ) -> None:
        self.key = key  # The columns whose values it counts, with `on=enter`.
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
        current, query = await reader.service.inspect(
            lambda state: (state.history.feed(name), state.queries[name])
        )
        check_id(current, feed.query_id)
        columns = {column: place for place, column in enumerate(query.columns)}
        where = [(_place(columns, column), text) for column, text in dict.fromkeys(conditions)]
        key = [columns[column] for column in query.key] if on_enter else None
        row_filter = await asyncio.wrap_future(_threads.submit(RowFilter, where, key))
        (share := reader.lease.share()).resize(row_filter.memory_bytes())
        return cls(row_filter, share, query.key if on_enter else None)

    def close(self) -> None:
        self._share.close()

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


def _place(columns: dict[str, int], column: str) -> int:
    if column not in columns:
        raise RequestError(
            Code.INVALID_REQUEST,
            f"parameter 'where.{column}': the query has no column {column!r}; "
            f"it has {', '.join(columns) or 'none'}",
        )
    return columns[column]
