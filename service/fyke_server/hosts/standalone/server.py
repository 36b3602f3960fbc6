"""The host of all graphs: each has a folder with its own log, and its own threads."""

import asyncio
import gc
import logging
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import closing
from typing import TypeVar

from fyke import QueryError
from fyke_server.api.host import Host
from fyke_server.concurrency import start_thread
from fyke_server.config.settings import Settings
from fyke_server.connectors.factories import kafka_source, target_of
from fyke_server.definition import Definition
from fyke_server.errors import Code, RequestError, ServeError
from fyke_server.graph.builds import Build
from fyke_server.graph.commands import Control, Register, Resume, Retain
from fyke_server.graph.machine import Outcome, StateMachine
from fyke_server.graph.recovery import Recovery
from fyke_server.graph.resumption import keep_resuming
from fyke_server.graph.retention import RetentionChange, log_retention, retention_text
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.service import Service
from fyke_server.graph.snapshotter import Snapshotter
from fyke_server.hosts import startup
from fyke_server.hosts.standalone.intake import LocalIntake
from fyke_server.hosts.standalone.sink_queue import SinkThread, SqliteQueue
from fyke_server.logs import working_for
from fyke_server.names import DEFAULT_GRAPH, stored_graphs
from fyke_server.statuses import RemoteStatus
from fyke_server.storage.backlog import Backlog
from fyke_server.storage.folder import make_folder
from fyke_server.storage.ledger import Delivery, Receipt

T = TypeVar("T")
logger = logging.getLogger(__name__)

_SINK_SECONDS = 1.5  # For the sinks to save their checkpoints when the server stops.


class Standalone(Host):
    def __init__(self, settings: Settings, url: str, queries: Mapping[str, Definition]) -> None:
        super().__init__(settings, url)
        self._queries = queries
        self._retention: Mapping[str, str] = {}
        self._making: dict[str, asyncio.Task[str | None]] = {}
        self._sinks: dict[str, dict[str, SinkThread]] = {}  # By graph, and then by name.
        self._sink_ends: list[Future[None]] = []

    async def start(self) -> None:
        settings = self.settings
        await self._in_thread(DEFAULT_GRAPH, startup.load_kernels, self._queries)
        await self._open(stored_graphs(settings.data))
        # Or each full collection would walk the compiler's objects, and stall every thread.
        gc.freeze()
        default = self.services[DEFAULT_GRAPH]
        seq = default.history.seq
        if settings.topics:
            intake = LocalIntake(self.services, self.service_of, asyncio.get_running_loop())
            default.sources.append(source := kafka_source(settings, intake))
            self.spawn_thread("source", source.run)
        self.announce(seq)

    async def close(self) -> None:
        await super().close()
        for service in self.services.values():
            service.snapshotter.stop()
            for source in service.sources:
                source.stop()
        for threads in self._sinks.values():
            for thread in threads.values():
                thread.stop()
        if self.ready and self._sink_ends:
            await asyncio.wait(map(asyncio.wrap_future, self._sink_ends), timeout=_SINK_SECONDS)
        for service in self.services.values():
            service.sequencer.stop()

    @property
    def retention(self) -> Mapping[str, str]:
        return self._retention

    async def graphs(self) -> list[str]:
        return sorted(self.services)

    async def find(self, graph: str, *, create: bool) -> bool:
        if graph in self.services:
            return False
        if is_new := graph not in self._making:
            self.check_new(graph, len(self.services) + len(self._making), create=create)
            self._making[graph] = self.spawn(self._make(graph))
        if cause := await asyncio.shield(self._making[graph]):
            raise RequestError(Code.STORAGE_FAILED, f"cannot make the graph {graph!r}: {cause}")
        return is_new

    async def service_of(self, graph: str) -> Service:
        await self.find(graph, create=True)
        return self.services[graph]

    async def remote_status(self, graph: str) -> RemoteStatus:
        return RemoteStatus()

    def ticked_services(self) -> dict[str, Service]:
        return dict(self.services)

    async def retry_sink(self, graph: str, sink: str) -> int:
        thread = self._sinks[graph].get(sink)  # Only the default graph sends dead letters.
        return await thread.retry(graph) if thread else 0

    async def _sources_complete_until(self) -> int | None:
        return await self.services[DEFAULT_GRAPH].complete_until()

    async def _make(self, graph: str) -> str | None:
        """Return why that failed, if it did. A full disk must not end the other graphs."""
        folder, is_new = self.settings.of_graph(graph).data, False
        try:
            is_new = not folder.exists()
            make_folder(folder)
            await self._open([graph])
        except (OSError, ServeError, RequestError) as error:
            if is_new:  # Or the next start would take the folder for a graph.
                shutil.rmtree(folder, ignore_errors=True)
            return str(error)
        finally:
            del self._making[graph]
        return None

    async def _open(self, graphs: Sequence[str]) -> None:
        """A retention deletes edges, so no graph is changed until all are known to accept it."""
        recoveries: dict[str, Recovery] = {}
        try:
            for graph in graphs:
                settings = self.settings.of_graph(graph)
                recoveries[graph] = await self._in_thread(graph, Recovery, settings)
            if DEFAULT_GRAPH in recoveries:
                states = [recovery.machine for recovery in recoveries.values()]
                self._retention = await self._in_thread(DEFAULT_GRAPH, self._checked, states)
            for graph, recovery in recoveries.items():
                await self._in_thread(graph, self._configure, recovery)
        except Exception:
            for recovery in recoveries.values():
                recovery.log.close()
            raise
        for graph, recovery in recoveries.items():
            with working_for(graph):
                self._run(recovery)

    def _checked(self, states: Sequence[StateMachine]) -> Mapping[str, str]:
        """The retention of this start. Without --retain, that is the default graph's, the first."""
        settings = self.settings
        if settings.retention is None:
            kept = states[0].engine.retention
            startup.check_windows(settings, self._queries, kept)
            return kept
        change = RetentionChange(settings)
        for state in states:
            change.check(state.settings.graph, state.engine, state.queries, self._queries_of(state))
        change.check_confirmed()
        return settings.retention

    def _configure(self, recovery: Recovery) -> None:
        """Register the configured queries, and set a retention that has been checked."""
        state, queries = recovery.machine, self._queries_of(recovery.machine)
        recovery.finish()
        for command in startup.declarations(queries, Retain(dict(self._retention_of(state)))):
            earlier = state.engine.retention
            if isinstance(command, Register):
                _register(state, command)
            elif state.submit(command).is_applied:
                log_retention(state.engine, earlier)

    def _queries_of(self, state: StateMachine) -> Mapping[str, Definition]:
        return self._queries if state.settings.graph == DEFAULT_GRAPH else {}

    def _retention_of(self, state: StateMachine) -> Mapping[str, str]:
        stored = state.engine.retention
        if self.settings.retention is not None or state.engine.seq == 0:
            return self._retention
        if (
            stored != self._retention
        ):  # A start has died between two graphs, or a folder was copied.
            said = "the graph %r keeps its retention of %s, unlike the others' %s; give --retain"
            logger.warning(
                said, state.settings.graph, *map(retention_text, (stored, self._retention))
            )
        return stored

    async def _in_thread(self, graph: str, work: Callable[..., T], *arguments: object) -> T:
        with working_for(graph):
            thread = start_thread("recovery", work, *arguments)
        self.threads.add(thread)
        thread.add_done_callback(self.threads.discard)
        return await asyncio.wrap_future(thread)

    def _run(self, recovery: Recovery) -> None:
        state, sequencer, store = recovery.machine, Sequencer(), recovery.snapshots
        settings = state.settings

        def trim_log() -> None:
            """Either of the two snapshots must be enough to start from."""
            older = store.positions()[1:]
            while older and sequencer.write(lambda _: recovery.log.trim(older[0])).result():
                pass

        def sequence() -> None:
            with closing(recovery.log):
                sequencer.run(state)

        snapshotter = Snapshotter(store, sequencer, settings, after_save=trim_log)
        service = Service(state, sequencer, LocalProposer(sequencer), snapshotter)
        sinks = sorted(settings.all_sinks(), key=lambda sink: sink.url is None)
        threads = self._sinks[settings.graph] = {}
        for sink in sinks:
            queue = SqliteQueue(Backlog(recovery.log.db, sink.name), sequencer)
            threads[sink.name] = SinkThread(sink, queue, target_of(sink, settings))
        service.sink_workers += [thread.worker for thread in threads.values()]
        # A sink that is missing from the configuration has no thread.
        recovery.outbox.on_records = lambda sink: threads[sink].wake() if sink in threads else None
        self.spawn_thread("sequencer", sequence)
        self.spawn_thread("snapshotter", snapshotter.run)
        self.spawn(keep_resuming(service))
        self._sink_ends += [self.spawn_thread("sink", thread.run) for thread in threads.values()]
        self.services[settings.graph] = service


class LocalProposer:
    """A single server's commands go straight to its state machine, which logs them."""

    def __init__(self, sequencer: Sequencer) -> None:
        self._sequencer = sequencer

    async def deliver(self, delivery: Delivery) -> Receipt:
        return await asyncio.wrap_future(self._sequencer.deliver(delivery))

    async def propose(self, command: Control, build: Build | None = None) -> Outcome:
        return await asyncio.wrap_future(self._sequencer.write(lambda s: s.submit(command, build)))


def _register(state: StateMachine, command: Register) -> None:
    """Register a configured query, or raise `ServeError`. One that the log has is never refused."""
    name, old = command.name, state.queries.get(command.name)
    try:
        if state.submit(command).is_applied:
            fields = {
                "event": "query_registered",
                "query": name,
                "query_id": state.queries[name].query_id,
            }
            verb = "replaced" if old else "registered"
            logger.info("%s the query %r, as the configuration says", verb, name, extra=fields)
            startup.log_discarded_patch(name, old, state.queries[name])
        elif old and not old.definition.same_as(old.original):
            logger.info("the query %r keeps its patch, until the configuration changes it", name)
    except (QueryError, RequestError) as error:
        raise startup.refusal(state.settings, name, error) from None
    if name in state.queries.resumable:
        try:
            state.submit(Resume(name, state.queries[name].query_id))
        except (QueryError, RequestError) as error:
            logger.warning("the query %r stays suspended: %s", name, error)
