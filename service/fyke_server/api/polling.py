"""The route for clients that poll for changes. Each request gets one frame."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from fyke_server.api import frames
from fyke_server.api.answers import Answer
from fyke_server.api.requests import TheReader
from fyke_server.api.selection import Filter, Start, conditions, resume
from fyke_server.errors import Code, RequestError

router = APIRouter(tags=["changes"])


class Change(BaseModel):
    seq: int = Field(examples=[101])
    clock: int | None = Field(default=None, examples=[1700000000000])
    diff: int = Field(description="How many copies of the row came, or went.", examples=[1])
    expired: bool = Field(default=False, description="The clock alone caused this retraction.")
    row: dict[str, Any] = Field(examples=[{"a": "ann", "b": "bob", "amount": 2500}])


class ChangesFrame(BaseModel):
    type: Literal["changes"]
    query_id: str
    changes: list[Change]
    through: int = Field(description="Every change up to this seq has been sent.", examples=[104])
    next: str | None = Field(default=None, description="Set if the frame ends inside a step.")


@router.get("/v1/queries/{name}/changes", response_model=ChangesFrame)
async def poll_changes(
    name: str, start: Annotated[Start, Query()], request: Request, reader: TheReader
) -> Response:
    """One frame of changes. Ask next with `?cursor=` if it has `next`, else with `?after=`.

    Each `?where.COLUMN=VALUE` keeps only the changes whose row has that value.
    """
    if start.on is not None:
        raise RequestError(
            Code.INVALID_REQUEST,
            "parameter 'on': each poll would have to count the whole result; "
            f"use the WebSocket or the event stream at /v1/queries/{name}/subscribe",
        )
    history = reader.service.history
    feed, cursor = resume(history, name, start)
    row_filter = await Filter.of(reader, name, feed, conditions(request))
    page = await row_filter.changes(history.read(feed, cursor, frames.MAX_ITEMS_BYTES))
    return Answer(frames.changes(feed, page), reader.lease.share())
