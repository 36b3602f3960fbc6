"""Calls that block until the server has answered."""

import time
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar, Unpack

import httpx

from fyke_client import calls
from fyke_client.address import DEFAULT_GRAPH, Address
from fyke_client.encoding import Events
from fyke_client.errors import ServerError
from fyke_client.values import Json, Receipt, Result

if TYPE_CHECKING:
    from fyke_client.blocking.subscription import Mirror, Subscription
    from fyke_client.following import Following, Subscribing

T = TypeVar("T")


class Client:
    """A client of one graph. `url` and `token` default to `FYKE_URL` and `FYKE_TOKEN`.

    Threads may share it. `url` may list several members of a cluster: the client uses one until
    that fails, and then goes on to the next.

    A call that fails for a transient reason is tried again for `retry_seconds`. By default an
    answer has no `timeout`, since registering a query on a large graph can take very long.
    """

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
        self._http = httpx.Client(**self._address.http_options(timeout))
        self._subscriptions: weakref.WeakSet[Subscription] = weakref.WeakSet()

    @property
    def url(self) -> str:
        """The address of the member that the next call tries first."""
        return self._address.url

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the client's connections, including those of its subscriptions and mirrors."""
        for subscription in list(self._subscriptions):
            subscription.close()
        self._http.close()

    def send(
        self, events: Events, *, key: str | None = None, compare: int | None = None
    ) -> Receipt:
        """Apply events, all or none, and only once however many attempts it takes."""
        return self._make(calls.send(events, key, compare))

    def register(self, name: str, query: str, *, replace: bool = False, **fields: Any) -> Json:
        """Return the query's description once it is live. `fields` complete its definition."""
        return self._make(calls.register(name, {"query": query, **fields}, replace))

    def amend(self, name: str, **fields: Any) -> Json:
        """Change some fields of a definition. `params` are merged, and None resets a field."""
        return self._make(calls.amend(name, fields))

    def set_params(self, name: str, params: Mapping[str, Any]) -> Json:
        """Give some parameters new values. Return the description, with the step's `seq`."""
        return self.amend(name, params=params)

    def drop(self, name: str) -> None:
        self._make(calls.drop(name))

    def queries(self) -> list[Json]:
        return self._make(calls.queries())

    def describe(self, name: str) -> Json:
        return self._make(calls.describe(name))

    def explain(self, query: str | Json) -> Json:
        """Return a definition's plan or, given a name, a standing query's plan and costs."""
        return self._make(calls.explain(query))

    def results(self, name: str, *, limit: int = calls.MAX_ROWS) -> Result:
        return self._make(calls.results(name, limit))

    def match(self, query: str, *, limit: int = calls.MAX_ROWS, **fields: Any) -> Result:
        """Return a query's current rows, without registering it."""
        return self._make(calls.match({"query": query, **fields}, limit))

    def witness(self, name: str, row: Mapping[str, Any]) -> Json:
        """Return the nodes and edges that make a current row true."""
        return self._make(calls.witness(name, row))

    def status(self) -> Json:
        return self._make(calls.status())

    def graphs(self) -> list[str]:
        """List the names of all the server's graphs."""
        return self._make(calls.graphs())

    def call(
        self, method: str, path: str, *, json: Json | None = None, params: Json | None = None
    ) -> Any:
        """Call any other route of this graph. Return its JSON, or None if it has no body."""
        return self._make(calls.other(method, path, json, params))

    def subscribe(self, name: str, **options: Unpack["Subscribing"]) -> "Subscription":
        """Iterate over a query's rows and then its changes, each once, across reconnections."""
        return self._follow(name, options, may_restart=False)

    def mirror(self, name: str, **options: Unpack["Following"]) -> "Mirror":
        """Return a copy of a result, which a thread keeps up to date within a `with` block."""
        from fyke_client.blocking.subscription import Mirror

        return Mirror(self._follow(name, options, may_restart=True))

    def _follow(self, name: str, options: "Following", *, may_restart: bool) -> "Subscription":
        # These load websockets, which a command that only makes calls should not wait for.
        from fyke_client.blocking.subscription import Subscription
        from fyke_client.following import Follower

        subscription = Subscription(
            Follower(self._address, name, self.retry_seconds, options, may_restart=may_restart)
        )
        self._subscriptions.add(subscription)
        return subscription

    def _make(self, call: calls.Call[T]) -> T:
        retries = call.retries(self._address, self.retry_seconds)
        while True:
            try:
                response = self._http.request(**call.request(self._address, retries.url))
                self._address.was_reached = True
                return call.outcome(retries.url, response)
            except (httpx.RequestError, ServerError) as error:
                pause = retries.pause_after(calls.failure(retries.url, error))
            time.sleep(pause)
