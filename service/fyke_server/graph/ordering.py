"""Keep a slow build from undoing what a later request did to the same query.

A registration or an amendment is built for up to --pin-seconds before it takes effect, while other
requests for the same name go ahead. Invariant: once a request has taken effect, no earlier request
overrides it. The earlier request is *overtaken*: it is refused, and its build is stopped. Two
amendments both count, with the later one's value for each field or parameter that they share.

Only the event loop may use this module. In a cluster, all requests for a name go to one member.
"""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field

from fyke.errors import FykeError, UnknownQueryError
from fyke_server.definition import Definition, Patch
from fyke_server.errors import Code, RequestError

_IN_DOUBT = Code.STOPPED, Code.BROKER_UNREACHABLE  # The write may yet be applied.


@dataclass
class _Queue:
    writes: list["PendingWrite"] = field(default_factory=list)  # In the order of their arrival.
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


@dataclass(eq=False)
class PendingWrite:
    """A registration has a `definition`, an amendment has a `patch`, and a drop has neither."""

    name: str
    definition: Definition | None
    patch: Patch | None
    _queue: _Queue
    _refusal: FykeError | None = None
    _build: asyncio.Timeout | None = None

    @asynccontextmanager
    async def building(self) -> AsyncIterator[None]:
        """The block is stopped, with a refusal, as soon as a later request overtakes this one."""
        self._check()
        try:
            async with asyncio.timeout(None) as self._build:
                yield
        except TimeoutError:
            self._check()
            raise
        finally:
            self._build = None

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """No other request for the name takes effect in this block. Raises if overtaken."""
        async with self._queue.turn:
            self._check()
            try:
                yield
            except RequestError as error:
                if error.code in _IN_DOUBT:
                    self.overtake()
                raise

    def follows_a_registration(self) -> bool:
        return any(each.definition and not each._refusal for each in self._earlier())

    def overtake(self) -> None:
        """Note, during its turn, that this write has taken effect before the earlier ones."""
        for earlier in self._earlier():
            if self.patch and earlier.patch:
                earlier.patch = earlier.patch.without(self.patch)
            elif not (earlier._refusal or self._repeats(earlier)):
                earlier._refusal = self._refusal_of(earlier)
                if earlier._build:
                    earlier._build.reschedule(0)

    def _earlier(self) -> list["PendingWrite"]:
        return self._queue.writes[: self._queue.writes.index(self)]

    def _repeats(self, other: "PendingWrite") -> bool:
        return bool(
            self.definition and other.definition and self.definition.same_as(other.definition)
        )

    def _refusal_of(self, earlier: "PendingWrite") -> FykeError:
        if self.definition or self.patch:
            return overtaken(self.name, "changed")
        refusal = overtaken(self.name, "dropped")
        return refusal if earlier.definition else UnknownQueryError(str(refusal))

    def _check(self) -> None:
        if self._refusal:
            raise self._refusal from None


class WriteOrder:
    def __init__(self) -> None:
        self._queues: dict[str, _Queue] = {}

    @contextmanager
    def pending(
        self,
        name: str,
        *,
        definition: Definition | None = None,
        patch: Patch | None = None,
    ) -> Iterator[PendingWrite]:
        queue = self._queues.setdefault(name, _Queue())
        queue.writes.append(write := PendingWrite(name, definition, patch, queue))
        try:
            yield write
        finally:
            queue.writes.remove(write)
            if not queue.writes:
                del self._queues[name]


def overtaken(name: str, verb: str) -> RequestError:
    return RequestError(
        Code.QUERY_CONFLICT,
        f"a later request {verb} the query {name!r} while this one was being built",
    )
