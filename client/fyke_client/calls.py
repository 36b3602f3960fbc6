"""Describe each HTTP call: its request, how to read its answer, and whether it may be repeated."""

import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, Generic, TypeVar

import httpx
import msgspec

from fyke_client.address import Address, query_path
from fyke_client.encoding import Events, encode_events, encode_fields
from fyke_client.errors import RefusedError, ServerError, lost, not_fyke, unreachable
from fyke_client.retries import Retries
from fyke_client.values import Json, Receipt, Result

T = TypeVar("T")

MAX_ROWS = 1_000_000  # The most that the server puts in one answer.
_MAX_KEY_LENGTH = 255


@dataclass(frozen=True)
class Call(Generic[T]):
    method: str
    path: str
    read: Callable[[Any], T]
    body: bytes | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    key: str | None = None
    repeatable: bool = True  # Doing it twice has the effect, and the answer, of doing it once.

    def retries(self, address: Address, seconds: float) -> Retries:
        return Retries(address, seconds, repeatable=self.repeatable, key=self.key)

    def request(self, address: Address, url: str) -> dict[str, Any]:
        """Return the arguments of httpx's `request`, for an attempt at `url`."""
        headers = {} if self.body is None else {"Content-Type": "application/json"}
        if self.key is not None:
            headers["Idempotency-Key"] = self.key
        parts = {"content": self.body, "params": self.params or None, "headers": headers}
        return {"method": self.method, "url": address.route(url, self.path), **parts}

    def outcome(self, url: str, response: httpx.Response) -> T:
        if not response.is_success:
            raise RefusedError.of(url, response.status_code, response.headers, response.content)
        try:
            return self.read(msgspec.json.decode(response.content) if response.content else None)
        except (ValueError, LookupError, TypeError):
            raise not_fyke(url) from None


def failure(url: str, error: httpx.RequestError | ServerError) -> ServerError:
    if isinstance(error, ServerError):
        return error
    unsent = httpx.ConnectError, httpx.ConnectTimeout, httpx.ProxyError, httpx.PoolTimeout
    return unreachable(url, error) if isinstance(error, unsent) else lost(url, error)


def send(events: Events, key: str | None, compare: int | None) -> Call[Receipt]:
    if key is None:
        key = secrets.token_hex(16)
    is_plain = key.isascii() and key.isprintable() and key == key.strip()
    if not (is_plain and 0 < len(key) <= _MAX_KEY_LENGTH):
        raise ValueError(
            f"a key has 1 to {_MAX_KEY_LENGTH} printable ASCII characters, and no space at "
            f"either end, unlike {key!r:.60}"
        )
    params = {} if compare is None else {"compare": compare}
    return Call("POST", "/v1/events", _receipt, encode_events(events), params, key)


def register(name: str, definition: Json, replace: bool) -> Call[Json]:
    return Call("PUT", query_path(name), dict, encode_fields(definition), {"replace": replace})


def amend(name: str, fields: Json) -> Call[Json]:
    return Call("PATCH", query_path(name), dict, encode_fields(fields), repeatable=False)


def drop(name: str) -> Call[None]:
    # A second attempt could drop a query that someone has registered since the first.
    return Call("DELETE", query_path(name), lambda _: None, repeatable=False)


def queries() -> Call[list[Json]]:
    return Call("GET", "/v1/queries", itemgetter("queries"))


def describe(name: str) -> Call[Json]:
    return Call("GET", query_path(name), dict)


def explain(query: str | Json) -> Call[Json]:
    if isinstance(query, str):
        return Call("GET", f"{query_path(query)}/explain", dict)
    return Call("POST", "/v1/explain", dict, encode_fields(query))


def results(name: str, limit: int) -> Call[Result]:
    return Call("GET", f"{query_path(name)}/results", _result, params={"limit": limit})


def match(definition: Json, limit: int) -> Call[Result]:
    return Call("POST", "/v1/match", _result, encode_fields(definition), {"limit": limit})


def witness(name: str, row: Mapping[str, Any]) -> Call[Json]:
    return Call("POST", f"{query_path(name)}/witness", dict, encode_fields(row))


def status() -> Call[Json]:
    return Call("GET", "/v1/status", dict)


def graphs() -> Call[list[str]]:
    return Call("GET", "/v1/graphs", lambda answer: [graph["name"] for graph in answer["graphs"]])


def other(method: str, path: str, json: Json | None, params: Json | None) -> Call[Any]:
    if not path.startswith("/"):  # A whole URL would carry the token to another server.
        raise ValueError(f"a path starts with '/', unlike {path!r}")
    body = None if json is None else encode_fields(json)
    return Call(method, path, lambda answer: answer, body, params or {}, repeatable=method == "GET")


def _receipt(answer: Json) -> Receipt:
    accepted, seq = answer["accepted"], answer["seq"]
    return Receipt(accepted, seq, answer.get("too_old", 0), answer.get("overlap"))


def _result(answer: Json) -> Result:
    return Result(answer["seq"], answer["rows"], answer["truncated"])
