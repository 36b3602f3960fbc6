"""Carry one sink's batches from the outbox to its target, in order, and try again until it works.

Progress is saved after the target has taken a record, so a crash can repeat some. A target that
keeps the progress itself, as a topic does, thereby gets each once.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import uvloop

from fyke_server.config.settings import Sink
from fyke_server.connectors.sinks.targets import Target, Trouble
from fyke_server.errors import RequestError, ServeError
from fyke_server.graph.sequencer import Sequencer
from fyke_server.statuses import SinkStatus
from fyke_server.storage.backlog import Backlog, Place
from fyke_server.storage.database import Database

T = TypeVar("T")

_IDLE_SECONDS = 1  # It is woken for new records, but not for those that a full disk held up.
_SAVE_SECONDS = 0.2  # A crash repeats at most what was sent in this time.


class Courier:
    def __init__(self, sink: Sink, target: Target) -> None:
        self.sink, self._target = sink, target
        self._stopping = threading.Event()
        self._task: asyncio.Task[None] | None = None
        self._news = asyncio.Event()
        self._trouble = Trouble(sink.name, target.longest_wait_seconds)
        self._place = self._saved = Place(0)

    def run(self, sequencer: Sequencer) -> None:
        """Work on the calling thread, until `stop`."""
        while not self._stopping.is_set():
            try:
                # Each connection has its own loop, which ends any task that it leaves behind.
                uvloop.run(self._carry(sequencer))
            except asyncio.CancelledError:
                pass
            except ServeError:
                raise
            except Exception as error:  # Whatever the far end provokes, the server goes on.
                if not self._stopping.is_set():
                    self._trouble.fail(error)
                self._save(sequencer)
                self._stopping.wait(self._trouble.wait_seconds)
        self._save(sequencer)

    def stop(self) -> None:
        self._stopping.set()
        self._call_soon(lambda task: task.cancel())

    def wake(self) -> None:
        """Any thread may say that there are new records."""
        if not self._news.is_set():
            self._call_soon(lambda _: self._news.set())

    def status(self, db: Database) -> SinkStatus:
        query = "SELECT failure, records - sent, bytes FROM sinks WHERE name = ?"
        failure, records, size = db.execute(query, [self.sink.name]).fetchone()
        trouble = self._trouble.cause
        return SinkStatus(
            name=self.sink.name,
            type="kafka" if self.sink.topic else "webhook",
            state="failed" if failure else "retrying" if trouble else "running",
            message="; ".join(filter(None, [failure, trouble])) or None,
            waiting_records=records,
            waiting_bytes=size,
        )

    def _call_soon(self, action: Callable[[asyncio.Task[None]], object]) -> None:
        if task := self._task:
            with suppress(RuntimeError):  # Its loop has closed.
                task.get_loop().call_soon_threadsafe(action, task)

    async def _carry(self, sequencer: Sequencer) -> None:
        async def ask(question: Callable[[Backlog], T]) -> T:
            return await asyncio.wrap_future(
                sequencer.read(lambda s: question(Backlog(s.log.ledger.db)))
            )

        self._news, self._task, name = asyncio.Event(), asyncio.current_task(), self.sink.name
        sender, saved = await ask(lambda outbox: (outbox.sender(), outbox.place(name)))
        async with self._target.connect(sender) as target:
            self._place = max(self._place, saved)
            # It may be of another copy of this folder, whose batches had the same positions.
            position, batch_id = target.last_taken
            if await ask(lambda outbox: outbox.has(position, batch_id)):
                self._place = max(self._place, Place(position + 1))
            save_at = time.monotonic() + _SAVE_SECONDS
            while not self._stopping.is_set():
                self._news.clear()
                if batches := await ask(lambda outbox: outbox.batches(name, self._place.position)):
                    async for reached in target.send(batches, self._place):
                        self._place = reached
                        self._trouble.clear()
                        if time.monotonic() > save_at:
                            self._save(sequencer)
                            save_at = time.monotonic() + _SAVE_SECONDS
                else:
                    self._trouble.clear()
                    await self._rest(sequencer)

    async def _rest(self, sequencer: Sequencer) -> None:
        """Wait for news. Progress is saved if none comes, so a steady flow costs few commits."""
        try:
            async with asyncio.timeout(_IDLE_SECONDS if self._place == self._saved else 0.02):
                await self._news.wait()
        except TimeoutError:
            if not self._save(sequencer):
                await asyncio.sleep(_IDLE_SECONDS)

    def _save(self, sequencer: Sequencer) -> bool:
        name, place = self.sink.name, self._place
        if place != self._saved:
            with suppress(RequestError):  # The next attempt saves this progress too.
                sequencer.write(
                    lambda state: Backlog(state.log.ledger.db).acknowledge(name, place)
                ).result()
                self._saved = place
        return place == self._saved
