"""The route that takes events over HTTP."""

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import msgspec
from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field

from fyke import EventBatch, EventError
from fyke.store.previews import Overlap
from fyke_server.api.requests import host_of, media_type_of, read_body, service_of
from fyke_server.config.settings import MIB, Settings
from fyke_server.errors import Code, RequestError
from fyke_server.graph.machine import StateMachine
from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files.events import read_request
from fyke_server.ingest.mapping.coverage import Coverage
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.storage.ledger import Delivery, Idempotency, Receipt

router = APIRouter(tags=["events"])

# Decoding this much holds the GIL for a few milliseconds, on whichever thread it is done.
_INLINE_BYTES = 256 << 10
_MAX_MAPPED_MIB = 256  # Half of what the engine takes in one batch.
_TABLE_TYPES = {"text/csv", "text/tab-separated-values"}  # An HTML form cannot send these.
_KEY_HEADER = "idempotency-key"
_PARAMETERS = "mapping", "compare"
_MAX_SEQ = 10**18 - 1
_MAX_KEY_LENGTH = 255  # Keys are stored. A UUID has 36 characters.
# The loop's default threads may all be waiting for a compiler, so decoding has its own. It holds
# the GIL and takes many times a body's size in memory, so more threads would only use more memory.
_decoder = ThreadPoolExecutor(2, "decoder")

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
_EVENT = {"$ref": "#/components/schemas/Event"}
_OPENAPI = {
    "parameters": [
        {
            "name": "mapping",
            "in": "query",
            "description": "The body holds records, which this mapping of the server's reads.",
            "schema": {"type": "string"},
        },
        {
            "name": "compare",
            "in": "query",
            "description": "Answer with the `overlap` too. Edges with generated ids that came "
            "after this `seq` are left out of it, so that a load is not compared with itself.",
            "schema": {"type": "integer", "minimum": 0, "maximum": _MAX_SEQ},
        },
        {
            "name": _KEY_HEADER,
            "in": "header",
            "description": "The same request with the same key gets the first answer again.",
            "schema": {"type": "string", "minLength": 1, "maxLength": _MAX_KEY_LENGTH},
        },
    ],
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"anyOf": [_EVENT, {"type": "array", "items": _EVENT}]},
                "examples": {name: {"value": value} for name, value in _EXAMPLES.items()},
            },
            "text/csv": {"schema": {"type": "string"}, "example": "payer,payee\nann,bob\n"},
            "application/x-ndjson": {
                "schema": {"type": "string"},
                "example": '{"src": "ann", "dst": "bob"}\n{"src": "bob", "dst": "ann"}\n',
            },
        },
    },
}


class OverlapCounts(BaseModel):
    known: int = Field(description="Inserts of what the graph had, which add nothing.")
    repeated: int = Field(description="Edges that are added beside an equal one.")
    differing: int = Field(description="Edges that differ from a stored one only in properties.")


class Accepted(BaseModel):
    accepted: int = Field(description="The number of steps.", examples=[3])
    seq: int = Field(description="The seq of the last step.", examples=[120])
    too_old: int = Field(
        default=0,
        description="Edges that were past the retention, and are not kept. Absent if none.",
    )
    overlap: OverlapCounts | None = Field(
        default=None, description="Only with `compare`, and not for a retry."
    )


# This busiest route reads its parameters itself, because FastAPI takes longer to validate a few
# parameters than fyke takes to apply hundreds of events.
@router.post("/v1/events", response_model=Accepted, openapi_extra=_OPENAPI)
async def send_events(request: Request) -> Response:
    """Apply one event, an array or JSON Lines: all or none. Answers once they are on disk."""
    service = service_of(request)
    key, settings = _idempotency_key(request), service.settings
    mapping = through = overlap = None
    if request.scope["query_string"]:
        if unknown := [name for name in request.query_params if name not in _PARAMETERS]:
            raise _invalid(unknown[0], "it is not supported")
        mapping, through = _mapping(request, settings), _compared_seq(request)
    # A retry is recognised by the mapping's name, so it survives a restart that edits the mapping.
    interpretation = f"{request.query_params['mapping']} {mapping.format}" if mapping else ""
    with host_of(request).queue.reservation() as reserve:
        body = await read_body(
            request, settings.max_body_mib, reserve, _TABLE_TYPES if mapping else ()
        )
        if len(body) <= _INLINE_BYTES and mapping is None:
            delivery = _decode(body, key, interpretation, None, None, settings)
        else:
            coverage = Coverage(service.problems, request.query_params.get("mapping", ""))
            delivery = await asyncio.get_running_loop().run_in_executor(
                _decoder, _decode, body, key, interpretation, mapping, coverage, settings
            )
        if through is not None:
            overlap = await service.read(partial(_overlap, delivery, through))
        receipt = await service.deliver(delivery)
    return Response(_answer(receipt, overlap), media_type="application/json")


def _overlap(delivery: Delivery, through: int, state: StateMachine) -> Overlap | None:
    if delivery.idempotency and state.log.ledger.receipt(delivery.idempotency):
        return None  # A retry would be compared with its own first attempt.
    return state.engine.graph.overlap(delivery.events, through)


def _answer(receipt: Receipt, overlap: Overlap | None) -> bytes:
    answer: dict[str, object] = {"accepted": receipt.accepted, "seq": receipt.seq}
    if receipt.too_old:
        answer["too_old"] = receipt.too_old
    if overlap is not None:
        answer["overlap"] = overlap._asdict()
    return msgspec.json.encode(answer)


def _compared_seq(request: Request) -> int | None:
    text = request.query_params.get("compare")
    if text is not None and not re.fullmatch("[0-9]{1,18}", text):
        raise _invalid("compare", "it must be a seq, of up to 18 digits")
    return None if text is None else int(text)


def _mapping(request: Request, settings: Settings) -> Mapping | None:
    name = request.query_params.get("mapping")
    if name is None:
        return None
    if name not in settings.mappings:
        known = ", ".join(settings.mappings) or "none"
        raise _invalid("mapping", f"the server has no mapping {name!r}; it has {known}")
    mapping = settings.mappings[name]
    kind = "delimited" if media_type_of(request) in _TABLE_TYPES else "json"
    return mapping.model_copy(update={"format": mapping.format or kind})


def _idempotency_key(request: Request) -> str | None:
    key = request.headers.get(_KEY_HEADER)
    if key is not None and not 1 <= len(key) <= _MAX_KEY_LENGTH:
        raise _invalid(_KEY_HEADER, f"it must have 1 to {_MAX_KEY_LENGTH} characters")
    return key


def _invalid(parameter: str, cause: str) -> RequestValidationError:
    return RequestValidationError([{"type": "value", "loc": (parameter,), "msg": cause}])


def _decode(
    body: bytes,
    key: str | None,
    interpretation: str,
    mapping: Mapping | None,
    coverage: Coverage | None,
    settings: Settings,
) -> Delivery:
    if mapping is None:
        events = EventBatch.from_json(body, settings.sizes)
    else:
        events = _mapped(body, mapping, coverage, settings)
    most = settings.max_batch_events
    if (mapping or len(body) > most) and max(len(events), events.writes().sum()) > most:
        raise RequestError(
            Code.BODY_TOO_LARGE, f"the body has over {most:,} events; send it in parts"
        )
    return Delivery(events, None if key is None else Idempotency.of(key, body, interpretation))


def _mapped(
    body: bytes, mapping: Mapping, coverage: Coverage | None, settings: Settings
) -> EventBatch:
    try:
        chunk = read_request(body, mapping, _MAX_MAPPED_MIB * MIB, coverage)
        if chunk is None:
            cause = f"the body makes over {_MAX_MAPPED_MIB} MiB of events; send it in parts"
            raise RequestError(Code.BODY_TOO_LARGE, cause)
        return chunk.events(settings.sizes)
    except InputError as error:
        raise EventError(error.cause, line=error.line) from None
