"""Events in over HTTP."""

import asyncio
import hashlib
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request
from pydantic import BaseModel, Field

from fyke import EventBatch
from fyke_server.api.requests import Parameters, TheService, read_body
from fyke_server.storage.entries import Delivery, Idempotency

router = APIRouter(tags=["events"])

_INLINE_BYTES = 8192  # Decoding this much takes about as long as a hand-over to a thread.
_MAX_KEY_LENGTH = 255  # Keys are stored. A UUID has 36 characters.

_PAYMENT = {"src": "ann", "dst": "bob", "type": "PAID", "id": "t1", "props": {"amount": 2500}}
_EXAMPLES = {
    "An edge": _PAYMENT,
    "Several steps": [
        {"node": "ann", "labels": ["Account"], "props": {"risk": 3}},
        {"src": "bob", "dst": "ann", "type": "PAID", "ts": "2024-05-01T12:00:00Z"},
    ],
    "A deletion": {"op": "delete", "type": "PAID", "id": "t1"},
    "Two events as one step": {
        "op": "batch",
        "events": [_PAYMENT, {"op": "update", "node": "bob", "props": {"risk": 4}}],
    },
}
_OPENAPI = {
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"type": ["object", "array"], "items": {"type": "object"}},
                "examples": {name: {"value": value} for name, value in _EXAMPLES.items()},
            },
            "application/x-ndjson": {
                "schema": {"type": "string"},
                "example": '{"src": "ann", "dst": "bob"}\n{"src": "bob", "dst": "ann"}\n',
            },
        },
    }
}


class Accepted(BaseModel):
    accepted: int = Field(description="The number of steps.", examples=[3])
    seq: int = Field(description="That of the last step.", examples=[120])


@router.post("/v1/events", openapi_extra=_OPENAPI)
async def send_events(
    request: Request,
    service: TheService,
    _: Annotated[Parameters, Query()],
    idempotency_key: Annotated[
        str | None,
        Header(
            min_length=1,
            max_length=_MAX_KEY_LENGTH,
            description="A retry with the same key and body gets the first answer again.",
        ),
    ] = None,
) -> Accepted:
    """Apply one event, an array or JSON Lines: all or none. Answers once they are on disk."""
    body = await read_body(request, service.settings.max_body_mib)
    if len(body) <= _INLINE_BYTES:
        delivery = _decode(body, idempotency_key)
    else:
        delivery = await asyncio.to_thread(_decode, body, idempotency_key)
    receipt = await service.deliver(delivery)
    return Accepted(accepted=receipt.accepted, seq=receipt.seq)


def _decode(body: bytes, key: str | None) -> Delivery:
    idempotency = None if key is None else Idempotency(key, hashlib.sha256(body).digest())
    return Delivery(EventBatch.from_json(body), idempotency)
