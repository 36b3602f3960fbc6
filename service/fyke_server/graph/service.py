"""What the routes can change and look up in one graph. `reader.py` has the reads that cost more.

A service lives on the event loop. It turns a request into a command, builds any query that the
command needs in slices on the graph's sequencer, and hands both to its `Proposer`.
"""

import asyncio
import logging
import time
import uuid
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager, contextmanager
from typing import Any, Protocol, TypeVar, cast

from fyke import warm_up
from fyke.errors import UnknownQueryError
from fyke.language import QueryPlan, plan_query
from fyke.problems import Problems
from fyke.spans import Spans
from fyke_server.config.settings import Settings
from fyke_server.connectors.sinks.worker import SinkWorker
from fyke_server.connectors.sources import Source
from fyke_server.definition import Definition, Patch
from fyke_server.errors import Code, RequestError
from fyke_server.graph.builds import Build
from fyke_server.graph.catalog import Description, Query
from fyke_server.graph.commands import Amend, Control, Drop, Prune, Register, Resume
from fyke_server.graph.dispatch import sinks_named
from fyke_server.graph.machine import Outcome, StateMachine
from fyke_server.graph.ordering import PendingWrite, WriteOrder, overtaken
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.snapshotter import Snapshotter
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.ledger import Delivery, Receipt

T = TypeVar("T")
logger = logging.getLogger(__name__)

_DESCRIBING_SECONDS = 0.005  # Of the sequencer's time, before batches get their turn again.
MOST_BUILDS = 4  # At once, since each may take a query's memory. Others wait their turn.


class Proposer(Protocol):
    """Gets a command into a graph's log. Its methods return once the command has been applied."""

    async def deliver(self, delivery: Delivery) -> Receipt: ...

    async def propose(self, command: Control, build: Build | None = None) -> Outcome: ...


class Service:
    def __init__(
        self,
        state: StateMachine,
        sequencer: Sequencer,
        proposer: Proposer,
        snapshotter: Snapshotter,
    ) -> None:
        self.settings, self.history = state.settings, state.history
        self.resumable = state.queries.resumable
        self.sequencer, self.snapshotter, self._proposer = sequencer, snapshotter, proposer
        self.sources: list[Source] = []
        self.sink_workers: list[SinkWorker] = []
        self.problems = Problems(lambda: self.history.seq)  # Those found outside the engine.
        self._builds = asyncio.Semaphore(MOST_BUILDS)
        self._order, self._inspecting = WriteOrder(), asyncio.Lock()
        self._attachments: dict[object, Any] = {}

    def attachment(self, make: Callable[["Service"], T]) -> T:
        """An object that a route keeps for this graph. `make` is called for the first request."""
        if make not in self._attachments:
            self._attachments[make] = make(self)
        return cast(T, self._attachments[make])

    async def complete_until(self) -> int | None:
        """A recent wall time up to which the sources' records are applied, if one is known."""

        def earliest(_: StateMachine) -> int | None:
            now = time.time_ns() // 1_000_000
            times = [source.complete_until() for source in self.sources]
            return None if None in times else min([now, *filter(None, times)])

        return await self.read(earliest)

    async def read(self, function: Callable[[StateMachine], T]) -> T:
        return await asyncio.wrap_future(self.sequencer.read(function))

    async def inspect(self, function: Callable[[StateMachine], T]) -> T:
        """As `read`, for a quick look that any reader may ask for. Only one is queued at a time."""
        async with self._inspecting:
            return await self.read(function)

    async def descriptions(self) -> AsyncIterator[Description]:
        """Describe the registered queries, by name. Events are applied between some of them."""

        def describe_some(state: StateMachine) -> list[Description]:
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

    async def deliver(self, delivery: Delivery) -> Receipt:
        return await self._proposer.deliver(delivery)

    async def prune(self, shorter: Mapping[str, str], retention: Mapping[str, str]) -> int:
        """Submit a `Prune` command, and return how many edges it was meant to delete."""
        count = await self.read(lambda state: state.engine.graph.count_past(Spans.parse(shorter)))
        outcome = await self._proposer.propose(Prune(dict(shorter), dict(retention)))
        return count if outcome.is_applied else 0

    async def register(
        self, name: str, definition: Definition, *, may_replace: bool
    ) -> tuple[Description, bool]:
        """Make a query live. Return its description, and whether the name was free."""

        def command_for(state: StateMachine) -> tuple[Register, Query | None]:
            old = state.queries.get(name)
            if old and old.is_away:  # This member does not see the requests for it meanwhile.
                message = f"the query {name!r} moved while it was being built; nothing was applied"
                raise RequestError(Code.STOPPED, message)
            state.check_room(name)
            revives = old.query_id if old and old.suspension else None
            return Register(
                name, uuid.uuid4().hex, definition.model_dump(), may_replace, revives
            ), old

        def look_up(state: StateMachine) -> tuple[Register | Query, bool]:
            """The query to build, or just the command if the query is live already."""
            command, old = command_for(state)
            if not state.is_new(command):
                return command, True
            sinks_named(definition, self.settings)
            return state.queries.after(command), old is not None

        began = time.monotonic()
        with self._order.pending(name, definition=definition) as write, self.pins() as pins:
            async with write.turn():
                query, existed = await self.read(look_up)
                if isinstance(query, Register):
                    # A cluster's member may have missed a drop, so only the log can confirm this.
                    outcome = await self._proposer.propose(query)
                    if may_replace:  # It asks for this definition in the place of any other.
                        write.overtake()
                    return _description(name, outcome), False
            async with write.building():
                build = await self.build(await planned(definition), pins, query)
            async with write.turn():
                command, old = await self.read(command_for)
                if existed and old is None:
                    raise overtaken(name, "dropped")
                description = _description(name, await self._proposer.propose(command, build))
                write.overtake()
        seconds = round(time.monotonic() - began, 3)
        self._log("registered", name, query_id=description.query.query_id, seconds=seconds)
        return description, old is None

    async def amend(self, name: str, patch: Patch) -> tuple[Description, int]:
        """Patch a query's definition. Return its description, and the `seq` that this reached."""
        with self._order.pending(name, patch=patch) as write:
            while (outcome := await self._try_amending(write)) is None:
                pass  # Another request's patch came first, and this one must be merged with it.
        description = _description(name, outcome)
        self._log("amended", name, query_id=description.query.query_id, seq=outcome.seq)
        return description, outcome.seq

    async def _try_amending(self, write: PendingWrite) -> Outcome | None:
        with self.pins() as pins:
            async with write.building():
                base = await self.read(lambda state: state.queries.running(write.name))
                patch = cast(Patch, write.patch)
                query = base.patched(patch)
                if "sinks" in patch.fields:
                    sinks_named(query.definition, self.settings)
                plan = await planned(query.definition)
                new_id = None if plan.columns == base.columns else uuid.uuid4().hex
                build = await self.build(plan, pins, query if new_id else None)
            async with write.turn():
                if patch != write.patch:  # A later request has set some of the same things.
                    return None
                conditions = write.name, base.query_id, base.definition.model_dump()
                command = Amend(*conditions, dict(patch.params), dict(patch.fields), new_id)
                if not (outcome := await self._proposer.propose(command, build)).is_applied:
                    return None
                write.overtake()
                return outcome

    async def resume(self, name: str) -> None:
        """Build a suspended query again, and start it unless a request has dealt with it."""
        query = await self.read(lambda state: state.queries[name])
        with self.pins() as pins:
            build = await self.build(await planned(query.definition), pins, query)
            outcome = await self._proposer.propose(Resume(name, query.query_id), build)
        if outcome.is_applied and outcome.description and outcome.description.query.is_running:
            self._log("resumed", name, query_id=query.query_id, seq=outcome.seq)

    async def drop(self, name: str) -> None:
        """Drop a query, and stop any registration of that name that is being built."""
        with self._order.pending(name) as write:
            async with write.turn():
                try:
                    await self._proposer.propose(Drop(name))
                except UnknownQueryError:
                    if not write.follows_a_registration():
                        raise
                write.overtake()
        self._log("dropped", name)

    async def build(self, plan: QueryPlan, pins: ExitStack, query: Query | None = None) -> Build:
        """Build a query in slices. It can be started until the pins are closed.

        Given the `query` that it is to be, this also reads the first rows for its sinks.
        """

        def prepare(state: StateMachine) -> Build:
            registration = state.engine.prepare(plan)
            pins.callback(registration.close)
            return Build(plan, registration)

        def begin_reading(state: StateMachine) -> None:
            if query and (first_rows := state.first_rows(query, build)):
                pins.callback(first_rows.close)

        async with self.time_limit():
            async with self._builds:
                build = await self.read(prepare)
                await self._in_slices(build.registration.work)
            await self.read(begin_reading)
            if build.first_rows:
                await self._in_slices(build.first_rows.work)
            await self._in_slices(build.registration.catch_up)
        return build

    async def _in_slices(self, work: Callable[[], bool]) -> None:
        """Give some work a turn at the sequencer until it says that it is done."""
        while not await self.read(lambda _: work()):
            pass

    @contextmanager
    def pins(self) -> Iterator[ExitStack]:
        """A stack for the sequencer's thread to fill, and to close when the block ends.

        The job that pins the graph also pushes the pin, so none leaks when a caller is cancelled.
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


def _description(name: str, outcome: Outcome) -> Description:
    if outcome.description is None:
        message = f"this was applied, but {name!r} has moved meanwhile; ask for it again"
        raise RequestError(Code.STOPPED, message)
    return outcome.description


def out_of_time(settings: Settings) -> RequestError:
    return RequestError(
        Code.TIME_LIMIT,
        f"reading the graph took over {settings.pin_seconds:g} s; "
        "narrow the query, or raise the server's --pin-seconds",
    )


async def planned(definition: Definition) -> QueryPlan:
    """Plan on another thread: a long text is slow, and a matcher's first use may compile it."""
    plan = await asyncio.to_thread(plan_query, definition)
    await asyncio.to_thread(warm_up, logger.info, [plan])
    return plan
