"""Run a sink's worker on a single server: on a thread of its own, reading from the log's file."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import uvloop

from fyke_server.config.settings import Sink
from fyke_server.connectors.sinks.protocols import Target
from fyke_server.connectors.sinks.worker import SinkWorker
from fyke_server.errors import Code, RequestError
from fyke_server.graph.sequencer import Sequencer
from fyke_server.storage.backlog import Backlog, Waiting
from fyke_server.storage.checkpoints import Batch, Checkpoint, Place

T = TypeVar("T")

_IDLE_SECONDS = 1  # The queue is woken for new records, but not for those that a full disk held up.


class SqliteQueue:
    """Only a graph's sequencer may use its database, so each call is a job for the sequencer."""

    save_seconds = 0.2

    def __init__(self, backlog: Backlog, sequencer: Sequencer) -> None:
        self.has_news = asyncio.Event()
        self._backlog, self._sequencer = backlog, sequencer
        self._saved = Checkpoint()

    async def sender(self) -> str:
        return await self._ask(self._backlog.sender)

    async def has(self, end: Place, batch_id: str) -> bool:
        return await self._ask(lambda: self._backlog.has(end, batch_id))

    async def read(self, first: int, stop: int = 0) -> list[Batch]:
        self.has_news.clear()
        batches = await self._ask(lambda: self._backlog.read(first))
        if not batches and first >= stop:
            with suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_SECONDS):
                    await self.has_news.wait()
        return batches

    async def load(self) -> Checkpoint:
        self._saved = await self._ask(self._backlog.load)
        return self._saved

    async def save(self, checkpoint: Checkpoint) -> None:
        def commit(_: object) -> None:
            self._backlog.save(self._saved, checkpoint)
            self._saved = checkpoint

        await asyncio.wrap_future(self._sequencer.write(commit))

    def waiting(self, checkpoint: Checkpoint) -> Waiting:
        """Only the sequencer's thread may call this."""
        return self._backlog.waiting()

    async def _ask(self, question: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._sequencer.read(lambda _: question()))


class SinkThread:
    """Gives a worker its own event loop, so that sending never delays the server's answers."""

    def __init__(self, sink: Sink, queue: SqliteQueue, target: Target) -> None:
        self.worker, self._queue = SinkWorker(sink, queue, target), queue
        self._task: asyncio.Task[None] | None = None
        self._is_stopping = False

    def run(self) -> None:
        """Work on the calling thread until `stop`. Any thread may call the other methods."""
        with suppress(asyncio.CancelledError):
            uvloop.run(self._work())

    def stop(self) -> None:
        self._is_stopping = True
        self._call_soon(asyncio.Task.cancel)

    def wake(self) -> None:
        """Say that there are new records."""
        if not self._queue.has_news.is_set():
            self._call_soon(lambda _: self._queue.has_news.set())

    async def retry(self, graph: str) -> int:
        if self._task is None or self._is_stopping:
            raise RequestError(Code.NOT_READY, "the sink is not running; try again shortly")
        request = asyncio.run_coroutine_threadsafe(self.worker.retry(graph), self._task.get_loop())
        return await asyncio.wrap_future(request)

    async def _work(self) -> None:
        self._task = asyncio.current_task()
        try:
            if not self._is_stopping:
                await self.worker.run()
        finally:
            with suppress(RequestError):  # The next start repeats what was not saved.
                await self.worker.save()

    def _call_soon(self, action: Callable[[asyncio.Task[None]], object]) -> None:
        if task := self._task:
            with suppress(RuntimeError):  # Its loop has closed.
                task.get_loop().call_soon_threadsafe(action, task)
