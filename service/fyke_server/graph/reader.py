"""What a read-only request can ask of one graph: results, temporary queries and witnesses.

The request's memory is charged to its `Lease`, and its slices of work go through the readers' queue
of the sequencer. A failure in any slice ends that request alone.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from fyke import warm_up
from fyke.language import QueryPlan, plan_query
from fyke.problems import Problem
from fyke.rows import Row, TextBlock
from fyke.runtime.pool import PoolError, Share
from fyke.runtime.query import RowReader
from fyke.runtime.registration import Registration
from fyke.witness import Witness, WitnessSearch
from fyke_server.definition import Definition
from fyke_server.errors import failing_alone
from fyke_server.graph.builds import Build
from fyke_server.graph.leases import Lease
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.service import MOST_BUILDS, Service
from fyke_server.storage.history import Feed

T = TypeVar("T")
logger = logging.getLogger(__name__)

_SLICE_ROWS = 10_000  # A few milliseconds of the sequencer's time.
_RETRY_SECONDS = 0.02
# A query's memory beside its measured tables: a fixed part, and a part for each character of text.
_QUERY_BYTES, _CHARACTER_BYTES = 80 << 10, 100


class _Turns:
    """The locks that a graph's readers queue at. Registrations never wait for these."""

    def __init__(self, _: Service) -> None:
        self.builds = asyncio.Semaphore(MOST_BUILDS)
        self.room = asyncio.Lock()


class Rows:
    """A result as it was at `seq`, which is read in slices while later events are applied."""

    def __init__(self, reader: RowReader, service: Service, pins: ExitStack, block: Share) -> None:
        self.seq = reader.seq
        self._reader, self._service, self._pins = pins.enter_context(reader), service, pins
        self._block = pins.enter_context(block)

    async def read(self, max_rows: int = _SLICE_ROWS) -> tuple[TextBlock, bool]:
        """Return some more rows, perhaps none, and whether those were the last."""

        def read(_: StateMachine) -> tuple[TextBlock, bool]:
            block = self._reader.read(min(max_rows, _SLICE_ROWS))
            self._block.resize(len(block.text))
            return block, self._reader.done

        return await _ask(self._service, read)

    @property
    def problems(self) -> list[Problem]:
        """For a query that is not registered, the problems met in the rows read so far."""
        return self._reader.problems

    def keep(self) -> Callable[[], None]:
        """Keep the rows readable after their `with` block. Return a function that frees them."""
        return partial(self._service.sequencer.clean_up, self._pins.pop_all().close)


class Reader:
    def __init__(self, service: Service, lease: Lease) -> None:
        self.service, self.lease = service, lease
        self._pool, self._turns = lease.pool, service.attachment(_Turns)

    @asynccontextmanager
    async def results(self, name: str) -> AsyncIterator[tuple[Feed, Rows]]:
        """A query's current rows, and the feed that has its changes from then on."""

        def open_reader(state: StateMachine) -> tuple[Feed, Rows]:
            feed = state.queries.running_feed(name)
            reader = state.engine.reader(name)
            rows = Rows(reader, self.service, pins, self._pool.share())
            # Capped, so that even a query larger than the pool can be read.
            copy.resize(min(reader.copy_bytes, self._pool.size // 4))
            return feed, rows

        with self.service.pins() as pins:
            # If the query moves on meanwhile, its reader is left with a copy of its tables.
            copy = pins.enter_context(self._pool.share())
            async with self.service.time_limit():
                yield await self._when_there_is_room(open_reader)

    @asynccontextmanager
    async def match(self, definition: Definition) -> AsyncIterator[Rows]:
        """The rows of a query that is not registered."""

        def open_reader(_: StateMachine) -> Rows:
            return Rows(registration.reader(), self.service, pins, self._pool.share())

        plan = await self._planned(definition)
        with self.service.pins() as pins:
            share = pins.enter_context(self._pool.share())
            async with self.service.time_limit():
                async with self._turns.builds:
                    registration = await self._build(plan, pins, share, once=True)
                yield await self._ask(open_reader)

    @asynccontextmanager
    async def temporary(self, definition: Definition) -> AsyncIterator[str]:
        """Maintain a query until the block ends, under the name that this yields."""

        def install(state: StateMachine) -> str:
            name = state.install_temporary(
                definition, Build(plan, registration), self._pool.share()
            )
            until_installed.pop_all()  # The engine closes its share from now on.
            pins.callback(state.queries.close, name)
            return name

        plan = await self._planned(definition)
        with self.service.pins() as pins:
            until_installed = pins.enter_context(ExitStack())
            share = until_installed.enter_context(self._pool.share())
            async with self.service.time_limit():
                async with self._turns.builds:
                    registration = await self._build(plan, pins, share, once=False)
                await self._in_slices(registration.catch_up)
            yield await self._ask(install)

    async def witness(self, name: str, row: Row) -> Witness:
        def begin(state: StateMachine) -> WitnessSearch:
            state.queries.running_feed(name)
            search = state.engine.witness_search(name, row, share=share)
            pins.callback(search.close)
            return search

        self.lease.count_query()
        query = await self.service.inspect(lambda state: state.queries.running(name))
        await asyncio.to_thread(warm_up, logger.info, [query.definition], witnesses=True)
        with self.service.pins() as pins:
            share = pins.enter_context(self._pool.share())
            async with self.service.time_limit(), self._turns.builds:
                search = await self._ask(begin)
                while (witness := await self._ask(lambda _: search.work())) is None:
                    pass
                return witness

    async def explain(self, definition: Definition) -> dict[str, Any]:
        plan = await self._plan(definition)
        async with self.service.time_limit():
            return await self._ask(lambda state: state.engine.explain(plan))

    async def _plan(self, definition: Definition) -> QueryPlan:
        self.lease.count_query()
        self.lease.input.grow(_QUERY_BYTES + _CHARACTER_BYTES * len(definition.query))
        with failing_alone():
            return await self.lease.plan(plan_query, definition)

    async def _planned(self, definition: Definition) -> QueryPlan:
        """Plan and compile. Compiling has its own thread, so it holds up no other reader's plan."""
        plan = await self._plan(definition)
        await asyncio.to_thread(warm_up, logger.info, [plan])
        return plan

    async def _build(
        self, plan: QueryPlan, pins: ExitStack, share: Share, *, once: bool
    ) -> Registration:
        def prepare(state: StateMachine) -> Registration:
            registration = state.engine.prepare(plan, once=once, share=share)
            pins.callback(registration.close)
            return registration

        registration = await self._ask(prepare)
        await self._in_slices(registration.work)
        return registration

    async def _when_there_is_room(self, function: Callable[[StateMachine], T]) -> T:
        """Run a function once its memory fits, so that a rush of subscribers is not refused."""
        with suppress(PoolError):
            return await self._ask(function)
        async with self._turns.room:
            while True:
                with suppress(PoolError):
                    return await self._ask(function)
                await asyncio.sleep(_RETRY_SECONDS)

    async def _in_slices(self, work: Callable[[], bool]) -> None:
        while not await self._ask(lambda _: work()):
            pass

    async def _ask(self, function: Callable[[StateMachine], T]) -> T:
        return await _ask(self.service, function)


async def _ask(service: Service, function: Callable[[StateMachine], T]) -> T:
    with failing_alone():
        return await asyncio.wrap_future(service.sequencer.read_in_turn(function))
