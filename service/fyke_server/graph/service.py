"""What the routes can change and look up in one graph. `reader` has what costs more to read.

Each coroutine gives its work to the sequencer.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from fyke import Definition, warm_up
from fyke.errors import UnknownQueryError
from fyke.language import QueryPlan, plan_query
from fyke.problems import Problems
from fyke.runtime.registration import Registration
from fyke_server.config.settings import Settings
from fyke_server.connectors.sinks.targets import Sender
from fyke_server.connectors.sources import Source
from fyke_server.errors import Code, RequestError
from fyke_server.graph.catalog import Description
from fyke_server.graph.opening import Opening
from fyke_server.graph.ordering import PendingWrite, WriteOrder, overtaken
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.snapshotter import Housekeeper
from fyke_server.graph.state import Built, State
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.entries import Delivery, Receipt
from fyke_server.storage.history import History

T = TypeVar("T")
logger = logging.getLogger(__name__)

_DESCRIBING_SECONDS = 0.005  # Of the sequencer's time, before batches get their turn again.
MOST_BUILDS = 4  # At once, since each may take a query's memory. Others wait their turn.


@dataclass
class Service:
    settings: Settings
    sequencer: Sequencer
    history: History
    sources: list[Source]
    senders: list[Sender]
    housekeeper: Housekeeper

    def __post_init__(self) -> None:
        self.problems = Problems(lambda: self.history.seq)  # Those found outside the engine.
        self._builds = asyncio.Semaphore(MOST_BUILDS)
        self._order, self._inspecting = WriteOrder(), asyncio.Lock()
        self._companions: dict[object, Any] = {}

    def own(self, kind: Callable[["Service"], T]) -> T:
        """The one object of a kind that routes keep for this graph."""
        if kind not in self._companions:
            self._companions[kind] = kind(self)
        return cast(T, self._companions[kind])

    async def complete_until(self) -> int | None:
        """A recent wall time up to which its sources' records are applied, if one is known."""

        def earliest(_: State) -> int | None:
            now = time.time_ns() // 1_000_000
            times = [source.complete_until() for source in self.sources]
            return None if None in times else min([now, *filter(None, times)])

        return await self.read(earliest)

    async def deliver(self, delivery: Delivery) -> Receipt:
        return await asyncio.wrap_future(self.sequencer.deliver(delivery))

    async def prune(self, shorter: Mapping[str, str], retention: Mapping[str, str]) -> int:
        """As `State.prune`, unless the graph no longer has this retention."""
        return await self.write(
            lambda state: state.prune(shorter) if state.engine.retention == retention else 0
        )

    async def read(self, function: Callable[[State], T]) -> T:
        return await asyncio.wrap_future(self.sequencer.read(function))

    async def inspect(self, function: Callable[[State], T]) -> T:
        """As `read`, for a quick look that any reader may ask for. Only one is queued at a time."""
        async with self._inspecting:
            return await self.read(function)

    async def write(self, function: Callable[[State], T]) -> T:
        return await asyncio.wrap_future(self.sequencer.write(function))

    async def register(
        self, name: str, definition: Definition, *, may_replace: bool
    ) -> tuple[Description, bool]:
        """Make a query live. Return its description, and whether the name was free."""

        def look_up(state: State) -> tuple[Description | None, bool]:
            """Its description if it is live already, and whether the name is taken."""
            if state.queries.is_live(name, definition, may_replace=may_replace):
                return state.queries.describe(name), True
            state.check_room(name)
            state.sinks.named_by(definition)
            return None, name in state.queries

        def begin_opening(state: State) -> Opening:
            opening = state.opening(definition, registration)
            pins.callback(opening.close)
            return opening

        began = time.monotonic()
        with self._order.pending(name, definition=definition) as write, self.pins() as pins:
            async with write.turn():
                description, existed = await self.read(look_up)
                if description:
                    if may_replace:  # It asks for this definition in the place of any other.
                        write.overtake()
                    return description, False
            async with write.building():
                plan = await planned(definition)
                async with self.time_limit():
                    registration = await self._build(plan, pins)
                    opening = await self.read(begin_opening)
                    await self._in_slices(opening.work)
                    await self._in_slices(registration.catch_up)
            built = Built(definition, registration, opening)
            async with write.turn():
                await self.read(lambda state: _check_unmoved(state, name, existed=existed))
                description, was_free = await self._install(name, built, may_replace=may_replace)
                write.overtake()
        seconds = round(time.monotonic() - began, 3)
        self._log("registered", name, query_id=description.query_id, seconds=seconds)
        return description, was_free

    async def _install(
        self, name: str, built: Built, *, may_replace: bool
    ) -> tuple[Description, bool]:
        def install(state: State) -> tuple[Description, bool]:
            was_free = name not in state.queries
            # Another request may have taken the name during the build.
            if not state.queries.is_live(name, built.definition, may_replace=may_replace):
                state.install(name, *built)
            return state.queries.describe(name), was_free

        return await self.write(install)

    async def drop(self, name: str) -> None:
        """Drop a query, and stop any registration of that name that is being built."""
        with self._order.pending(name) as write:
            async with write.turn():
                try:
                    await self._drop(name)
                except UnknownQueryError:
                    if not write.follows_a_registration():
                        raise
                write.overtake()
        self._log("dropped", name)

    async def _drop(self, name: str) -> None:
        await self.write(lambda state: state.drop(name))

    async def descriptions(self) -> AsyncIterator[Description]:
        """Those of the registered queries, by name. Events are applied between some of them."""

        def describe_some(state: State) -> list[Description]:
            found, until = [], time.perf_counter() + _DESCRIBING_SECONDS
            while names:
                if state.queries.is_here(name := names.popleft()):
                    found.append(state.queries.describe(name))
                if time.perf_counter() > until:
                    break
            return found

        names = deque(await self.inspect(lambda state: state.queries.names()))
        while names:
            for description in await self.inspect(describe_some):
                yield description

    async def set_params(self, name: str, params: Mapping[str, Any]) -> tuple[Description, int]:
        """Take a step that merges these into a query's parameters. Return it, and that `seq`."""
        with self._order.pending(name, params=params) as write:
            while (outcome := await self._try_params(write)) is None:
                pass  # Another request's parameters came first, and these must be merged with them.
        description, seq = outcome
        self._log("amended", name, query_id=description.query_id, seq=seq)
        return outcome

    async def _try_params(self, write: PendingWrite) -> tuple[Description, int] | None:
        with self.pins() as pins:
            async with write.building():
                base = await self.read(lambda state: state.queries.describe_running(write.name))
                params = dict(write.params or {})
                built = await self.build(base.info.definition.with_params(params), pins)
            async with write.turn():
                if len(params) != len(write.params or {}):  # A later request has set some of them.
                    return None
                if outcome := await self._amend(base, params, built):
                    write.overtake()
                return outcome

    async def _amend(
        self, base: Description, params: Mapping[str, Any], built: Built
    ) -> tuple[Description, int] | None:
        def amend(state: State) -> tuple[Description, int] | None:
            is_taken = state.amend(base, params, built.registration)
            return (state.queries.describe(base.info.name), state.engine.seq) if is_taken else None

        return await self.write(amend)

    async def build(self, definition: Definition, pins: ExitStack) -> Built:
        """Build a query in slices. It can be installed until the pins are closed."""
        plan = await planned(definition)
        async with self.time_limit():
            registration = await self._build(plan, pins)
            await self._in_slices(registration.catch_up)
        return Built(definition, registration)

    async def _build(self, plan: QueryPlan, pins: ExitStack) -> Registration:
        def prepare(state: State) -> Registration:
            registration = state.engine.prepare(plan)
            pins.callback(registration.close)
            return registration

        async with self._builds:
            registration = await self.read(prepare)
            await self._in_slices(registration.work)
        return registration

    async def _in_slices(self, work: Callable[[], bool]) -> None:
        """Give some work a turn at the sequencer until it says that it is done."""
        while not await self.read(lambda _: work()):
            pass

    @contextmanager
    def pins(self) -> Iterator[ExitStack]:
        """A stack for the sequencer's thread to fill, and to close when the block ends.

        The job that makes a pin also pushes it, so none leaks when its caller is cancelled.
        """
        pins = ExitStack()
        try:
            yield pins
        finally:
            self.sequencer.clean_up(pins.close)

    @asynccontextmanager
    async def time_limit(self, deadline: float | None = None) -> AsyncIterator[None]:
        """Allow a block --pin-seconds, or what is left of them until a time of the event loop."""
        seconds = self.settings.pin_seconds
        try:
            async with asyncio.timeout_at(deadline or asyncio.get_running_loop().time() + seconds):
                yield
        except TimeoutError:
            raise out_of_time(self.settings) from None

    def _log(self, verb: str, name: str, **fields: object) -> None:
        """A query's text and parameters stay out of the log, since they may name people."""
        fields |= {"event": f"query_{verb}", "query": name}
        if self.settings.graph != DEFAULT_GRAPH:
            fields["graph"] = self.settings.graph
        logger.info("%s the query %r", verb, name, extra=fields)


def _check_unmoved(state: State, name: str, *, existed: bool) -> None:
    """While another member has a query, this one does not see the requests for it."""
    if name in state.queries.elsewhere:
        raise RequestError(
            Code.STOPPED, f"the query {name!r} moved while it was being built; nothing was applied"
        )
    if existed and name not in state.queries:
        raise overtaken(name, "dropped")


def out_of_time(settings: Settings) -> RequestError:
    return RequestError(
        Code.TIME_LIMIT,
        f"reading the graph took over {settings.pin_seconds:g} s; "
        "narrow the query, or raise the server's --pin-seconds",
    )


async def planned(definition: Definition) -> QueryPlan:
    """A long text is slow to plan, and a matcher's first use may compile it. Nothing else waits."""
    plan = await asyncio.to_thread(plan_query, definition)
    await asyncio.to_thread(warm_up, logger.info, [plan])
    return plan
