"""The calls of `Client`, to be awaited."""

import asyncio
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar, Unpack

import httpx

from fyke_client import calls
from fyke_client.address import DEFAULT_GRAPH, Address
from fyke_client.asynchronous.subscription import AsyncMirror, AsyncSubscription
from fyke_client.encoding import Events
from fyke_client.errors import ServerError
from fyke_client.following import Follower, Following, Subscribing
from fyke_client.values import Json, Receipt, Result

T = TypeVar("T")


class AsyncClient:
    """A `Client` with the same methods as coroutines, for the tasks of one event loop."""

    def __init__(
        self,
        url: str | Sequence[str] | None = None,
        token: str | None = None,
        *,
        graph: str = DEFAULT_GRAPH,
        retry_seconds: float = 30,
        timeout: float | None = None,
    ) -> None:
        self._address = Address(url, token, graph)
        self.graph, self.retry_seconds = graph, retry_seconds
        self._http = httpx.AsyncClient(**self._address.http_options(timeout))
        self._subscriptions: weakref.WeakSet[AsyncSubscription] = weakref.WeakSet()

    @property
    def url(self) -> str:
        return self._address.url

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await asyncio.gather(*(subscription.close() for subscription in self._subscriptions))
        await self._http.aclose()

    async def send(
        self, events: Events, *, key: str | None = None, compare: int | None = None
    ) -> Receipt:
        return await self._make(calls.send(events, key, compare))

    async def register(
        self, name: str, query: str, *, replace: bool = False, **fields: Any
    ) -> Json:
        return await self._make(calls.register(name, {"query": query, **fields}, replace))

    async def amend(self, name: str, **fields: Any) -> Json:
        return await self._make(calls.amend(name, fields))

    async def set_params(self, name: str, params: Mapping[str, Any]) -> Json:
        return await self.amend(name, params=params)

    async def drop(self, name: str) -> None:
        await self._make(calls.drop(name))

    async def queries(self) -> list[Json]:
        return await self._make(calls.queries())

    async def describe(self, name: str) -> Json:
        return await self._make(calls.describe(name))

    async def explain(self, query: str | Json) -> Json:
        return await self._make(calls.explain(query))

    async def results(self, name: str, *, limit: int = calls.MAX_ROWS) -> Result:
        return await self._make(calls.results(name, limit))

    async def match(self, query: str, *, limit: int = calls.MAX_ROWS, **fields: Any) -> Result:
        return await self._make(calls.match({"query": query, **fields}, limit))

    async def witness(self, name: str, row: Mapping[str, Any]) -> Json:
        return await self._make(calls.witness(name, row))

    async def status(self) -> Json:
        return await self._make(calls.status())

    async def graphs(self) -> list[str]:
        return await self._make(calls.graphs())

    async def call(
        self, method: str, path: str, *, json: Json | None = None, params: Json | None = None
    ) -> Any:
        return await self._make(calls.other(method, path, json, params))

    def subscribe(self, name: str, **options: Unpack[Subscribing]) -> AsyncSubscription:
        return self._follow(name, options, may_restart=False)

    def mirror(self, name: str, **options: Unpack[Following]) -> AsyncMirror:
        return AsyncMirror(self._follow(name, options, may_restart=True))

    def _follow(self, name: str, options: Following, *, may_restart: bool) -> AsyncSubscription:
        subscription = AsyncSubscription(
            Follower(self._address, name, self.retry_seconds, options, may_restart=may_restart)
        )
        self._subscriptions.add(subscription)
        return subscription

    async def _make(self, call: calls.Call[T]) -> T:
        retries = call.retries(self._address, self.retry_seconds)
        while True:
            try:
                response = await self._http.request(**call.request(self._address, retries.url))
                self._address.was_reached = True
                return call.outcome(retries.url, response)
            except (httpx.RequestError, ServerError) as error:
                pause = retries.pause_after(calls.failure(retries.url, error))
            await asyncio.sleep(pause)
