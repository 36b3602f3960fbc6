"""The base class of what a process serves: graphs, each with a `Service`, and their shared limits.

A `Standalone` host has every graph, in its data folder. A cluster's `Member` has the graphs of its
shards. Only the event loop may use a host.
"""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from fyke_server.concurrency import Quota, start_thread
from fyke_server.config.settings import MIB, Settings
from fyke_server.connectors.sinks.worker import SinkWorker
from fyke_server.errors import Code, RequestError
from fyke_server.graph.leases import ReaderLimits
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.problems import Gatherer
from fyke_server.graph.service import Service
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.statuses import Finding, RemoteStatus, ShardStatus, SinkStatus

logger = logging.getLogger(__name__)

_CHECK_SECONDS = 1
_MAX_CHECKS_A_SECOND = 50  # With more graphs than this, each is checked less often.


class Host(ABC):
    def __init__(self, settings: Settings, url: str) -> None:
        self.settings, self.url = settings, url
        self.ready = False
        self.services: dict[str, Service] = {}  # By graph, for those that are served here.
        self.queue = Quota(
            settings.max_queue_mib * MIB,
            Code.OVERLOADED,
            f"over {settings.max_queue_mib:,} MiB of events wait to be applied; try again shortly",
        )
        self.subscribers = Quota(
            settings.max_subscribers,
            Code.TOO_MANY_SUBSCRIBERS,
            f"the server has its --max-subscribers of {settings.max_subscribers:,}",
        )
        self.readers = ReaderLimits(settings)
        self.failure: Future[None] = Future()  # The first failure, which ends the process.
        self.threads: set[Future[Any]] = set()
        self._tasks: set[asyncio.Task[Any]] = set()

    @abstractmethod
    async def start(self) -> None:
        """Load the graphs, and return once requests can be taken."""

    async def close(self) -> None:
        """Cancel the host's tasks, and wait for them to end."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    @property
    @abstractmethod
    def retention(self) -> Mapping[str, str]:
        """The retention for a new graph: --retain, or else the one that an earlier start set."""

    @abstractmethod
    async def graphs(self) -> list[str]:
        """List the names of all graphs, including those that other members hold."""

    @abstractmethod
    async def find(self, graph: str, *, create: bool) -> bool:
        """Raise unless the graph exists or `create` makes it. Return whether it was just made."""

    @abstractmethod
    async def remote_status(self, graph: str) -> RemoteStatus:
        """Fetch the parts of a graph's status that other members know."""

    @abstractmethod
    def ticked_services(self) -> dict[str, Service]:
        """Return the services of the graphs whose clocks this process advances."""

    async def complete_until(self) -> int | None:
        """Return a recent wall time up to which all sources' records are logged, if known."""
        if not self.settings.topics:
            return time.time_ns() // 1_000_000
        return await self._sources_complete_until()

    async def waiting(self) -> Mapping[str, int | None]:
        """Map each full graph that blocks a source to the `ts` of its first waiting event."""
        sources = self.services[DEFAULT_GRAPH].sources
        return {graph: ts for source in sources for graph, ts in source.waiting.items()}

    @abstractmethod
    async def _sources_complete_until(self) -> int | None: ...

    def stuck_graphs(self) -> list[str]:
        """List the graphs whose sequencers have been at one job for over --stuck-seconds."""
        most, services = self.settings.stuck_seconds, self.services.items()
        return [name for name, service in services if service.sequencer.busy_seconds > most]

    def local_shards(self) -> list[ShardStatus]:
        return []

    def shared_sinks(self) -> list[SinkStatus]:
        """Report on the sinks that the host runs itself, rather than one graph's service."""
        return []

    def shared_sink_workers(self) -> list[SinkWorker]:
        """Return the workers of the `shared_sinks`."""
        return []

    @abstractmethod
    async def retry_sink(self, graph: str, sink: str) -> int:
        """Have this process send a graph's parked records again. Return how many there are."""

    def problem_check(self, service: Service) -> Callable[[StateMachine], list[Finding]]:
        """Return a job for a graph's sequencer that finds and logs the graph's local problems."""
        sinks = self.shared_sinks() if service.settings.graph == DEFAULT_GRAPH else []
        workers = self.shared_sink_workers()
        return partial(service.attachment(Gatherer).gather, more_sinks=sinks, more_workers=workers)

    async def _check_problems_forever(self) -> None:
        """Log problems even if nobody asks for the status. A busy graph delays no other."""
        jobs: dict[str, Future[list[Finding]]] = {}
        while True:
            for graph, service in self.services.items():
                if graph not in jobs or jobs[graph].done():
                    jobs[graph] = service.sequencer.read(self.problem_check(service))
            await asyncio.sleep(max(_CHECK_SECONDS, len(self.services) / _MAX_CHECKS_A_SECOND))

    def spawn(self, work: Coroutine[Any, Any, object]) -> asyncio.Task[Any]:
        """Run a task until `close`. If it fails, so does the process."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(self._note_end)
        return task

    def spawn_thread(self, name: str, work: Callable[..., None], *arguments: Any) -> Future[None]:
        thread = start_thread(name, work, *arguments)
        self.threads.add(thread)
        thread.add_done_callback(self._note_end)
        thread.add_done_callback(self.threads.discard)
        return thread

    def check_new(self, graph: str, others: int, *, create: bool) -> None:
        """Raise unless a missing graph may be created, beside `others` that exist."""
        if not create:
            raise RequestError(
                Code.UNKNOWN_GRAPH,
                f"there is no graph named {graph!r}; its first event or query makes it",
            )
        if others >= (most := self.settings.max_graphs):
            raise RequestError(
                Code.TOO_MANY_GRAPHS,
                f"there is no room for the graph {graph!r} within the --max-graphs of {most:,}",
            )

    def announce(self, seq: int | None) -> None:
        """Start taking requests, and log that the server is ready."""
        self.ready, url = True, self.url
        where = "" if seq is None else f" at seq {seq}"
        text = "ready on %s%s; the console is at %s/ and the API at %s/docs"
        logger.info(text, url, where, url, url, extra={"event": "ready", "url": url, "seq": seq})
        self.spawn(self._check_problems_forever())

    def _note_end(self, work: "asyncio.Task[Any] | Future[None]") -> None:
        if not work.cancelled() and (error := work.exception()):
            with suppress(Exception):  # Another has failed first.
                self.failure.set_exception(error)
