"""The parameters that say where a reader of changes starts, and which changes it wants."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator
from starlette.requests import HTTPConnection

from fyke_server.api import frames
from fyke_server.api.requests import Parameters
from fyke_server.errors import Code, RequestError
from fyke_server.storage.history import Cursor, Feed, History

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
    check_id(feed, start.query_id)
    if start.cursor is not None:
        query_id, cursor = frames.parse_next(start.cursor)
        check_id(feed, query_id)
        return feed, cursor
    if start.after is None:
        raise RequestError(Code.INVALID_REQUEST, "say where to start, with ?after= or ?cursor=")
    return feed, Cursor(history.seq if start.after == "now" else int(start.after))


def check_id(feed: Feed, query_id: str | None) -> None:
    if query_id not in (None, feed.query_id):
        raise RequestError(
            Code.QUERY_REPLACED,
            f"the query_id is now {feed.query_id}, not {query_id}; start again from a snapshot",
        )
