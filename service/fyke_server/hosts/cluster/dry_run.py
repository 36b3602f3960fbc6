"""Keep a poison query, which kills the process that runs it, from killing the next owner too.

Before a member runs a shard's queries, it commits its name as their `Ownership`. It withdraws the
name when it stops in good order. A new owner that finds the name of a process which no longer
answers first makes a dry run: a child process restores the graph, builds the shard's queries,
replays the log to its end, and discards the output. The child writes a `Note` before each query's
turn, so the parent knows where it died. A query in which two dry runs die is poison, and is
suspended. The death of a member accuses no query, so `kill -9` suspends none.

The exception is a container that is killed whole when its memory runs out, for then a dry run takes
its member along. Memory never runs out at once, so a query whose turn lasts is committed as the
suspect. It is poison once two members in a row have died with it as the suspect.
"""

import asyncio
import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple, NoReturn, cast

import msgspec
import uvloop

from fyke_server.concurrency import start_thread
from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.clients import Clients
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.errors import ServeError
from fyke_server.hosts import startup
from fyke_server.hosts.cluster.broker import Broker, Topics, retry_forever
from fyke_server.hosts.cluster.framing import Message, follow
from fyke_server.hosts.cluster.peers import Peers
from fyke_server.hosts.cluster.progress import Ownership, ShardCheckpoint
from fyke_server.hosts.cluster.registry import Placement
from fyke_server.hosts.cluster.replica_state import ReplicaState
from fyke_server.hosts.cluster.shard import Shard
from fyke_server.hosts.cluster.snapshot_store import ClusterSnapshots, GraphSnapshots

logger = logging.getLogger(__name__)

# With -P, nothing is imported from the working directory.
COMMAND = [sys.executable, "-P", "-c", f"from {__name__} import main; main()"]
_DEATHS_TO_SUSPEND = 2  # One death in a query can be chance.
_SAMPLE_SECONDS = 0.1

Suspects = tuple[str, ...]  # The ids of queries that take their turn together.


class Job(NamedTuple):
    settings: Settings  # Those of the graph.
    store: ClusterSnapshots
    placement: Placement
    checkpoints: dict[int, ShardCheckpoint]  # By shard.
    end: int  # An offset of the log, which the shards' last owner cannot have passed.


class Note(msgspec.Struct, omit_defaults=True):
    queries: tuple[str, ...] = ()  # The ids of the queries whose turn begins.
    is_done: bool = False
    failure: str | None = None  # Why the job could not be done. A later attempt may work.


def main() -> None:
    """Be the child process: read pickled `Job`s from standard input, and write `Note`s as JSON."""
    logging.disable()
    with suppress(OSError):  # When memory runs out, the kernel should kill this process first.
        Path("/proc/self/oom_score_adj").write_text("1000")
    jobs = queue.SimpleQueue[Job]()
    threading.Thread(target=_receive, args=[jobs], daemon=True).start()
    while True:
        failure = None
        try:
            uvloop.run(_replay(jobs.get()))
        except (GapError, OSError) as error:
            failure = str(error)
        except ServeError:
            pass  # The member will meet the same error, and report it.
        _write(Note(is_done=True, failure=failure))


def _receive(jobs: queue.SimpleQueue[Job]) -> NoReturn:
    """Exit when the input ends, so that the child never outlives its parent, even during a job."""
    try:
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _write(note: Note) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(note) + b"\n")
    sys.stdout.buffer.flush()


async def _replay(job: Job) -> None:
    settings, checkpoints = job.settings, dict(job.checkpoints)
    startup.set_language_limits(settings)
    start = min(checkpoint.offset for checkpoint in checkpoints.values())
    store = GraphSnapshots(job.store, settings)
    state = ReplicaState(store, replace(settings, history_mib=0), job.placement, start)
    machine = state.machine

    def trace(names: list[str]) -> None:
        _write(Note(tuple(machine.queries[name].query_id for name in names)))

    machine.role = machine.role._replace(trace=trace)
    machine.engine.trace(trace)
    with closing(state.log):
        _apply(state, [], checkpoints)
        log = Topics(settings).log(settings.graph)
        fetches = follow(Clients(settings), log, state.log.resume, state.log.offset, job.end)
        async with aclosing(fetches):
            async for messages, _ in fetches:
                _apply(state, messages, checkpoints)


def _apply(
    state: ReplicaState, messages: Sequence[Message], checkpoints: dict[int, ShardCheckpoint]
) -> None:
    """Apply messages. Adopt each shard whose offset they reach, and pop its checkpoint."""
    reach = messages[-1].end if messages else state.log.offset
    for shard, checkpoint in sorted(checkpoints.items(), key=lambda item: item[1].offset):
        if checkpoint.offset <= reach:
            state.apply([m for m in messages if state.log.offset < m.end <= checkpoint.offset])
            state.adopt(shard, checkpoints.pop(shard))
    state.apply([m for m in messages if m.end > state.log.offset])


class _Child:
    """One child process for the dry runs of many graphs. It is started again after it dies."""

    def __init__(self) -> None:
        self.note = Note()  # The latest that the process has written.
        self._process: subprocess.Popen[bytes] | None = None

    def begin(self, job: Job) -> asyncio.Future[None]:
        """Start a job. The future completes when the job is done or the process has died."""
        # In a session of its own, the child does not get the terminal's Ctrl-C.
        self._process = self._process or subprocess.Popen(
            COMMAND,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.note = Note()
        return asyncio.wrap_future(start_thread("dry run", self._follow, self._process, job))

    def end(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            start_thread("dry run", process.__exit__, None, None, None)  # Close and reap it.

    def _follow(self, process: subprocess.Popen[bytes], job: Job) -> None:
        jobs, notes = cast(IO[bytes], process.stdin), cast(IO[bytes], process.stdout)
        content = pickle.dumps(job)
        with suppress(BrokenPipeError, ValueError):  # The child has died, perhaps amid a line.
            jobs.write(content)
            jobs.flush()
            for line in notes:
                if process is not self._process:
                    return
                self.note = msgspec.json.decode(line, type=Note)
                if self.note.is_done:
                    return


class PoisonGuard:
    def __init__(self, broker: Broker, peers: Peers, store: ClusterSnapshots) -> None:
        self._broker, self._peers, self._store, self._child = broker, peers, store, _Child()
        self._lock, self._users = asyncio.Lock(), 0
        self._asking: dict[str, asyncio.Task[str | None]] = {}

    async def admit(
        self, settings: Settings, placement: Placement, arrivals: Mapping[Shard, ShardCheckpoint]
    ) -> None:
        """Mark the arriving shards' poison queries, and take ownership. May raise `OSError`."""
        graph = settings.graph
        ownerships = (checkpoint.ownership for checkpoint in arrivals.values())
        urls = sorted({last.url for last in ownerships if last.process})
        processes = dict(zip(urls, await asyncio.gather(*map(self._process_at, urls)), strict=True))
        untested, deaths = {}, Counter[Suspects]()
        for shard, checkpoint in arrivals.items():
            last = checkpoint.ownership
            has_died = bool(last.process) and processes[last.url] != last.process
            if has_died and last.suspects:
                deaths[last.suspects] = last.deaths + 1
            if has_died or not last.is_tested:
                untested[shard] = checkpoint
        if untested:
            await self._test(settings, placement, untested, deaths)
        for shard, checkpoint in arrivals.items():
            states = checkpoint.queries.values()
            suspended = {saved.query_id for saved in states if saved.suspension}
            await shard.set_ownership(graph, self._ownership(checkpoint.poison - suspended))
        for shard in arrivals:
            await shard.wait_for_ownership(graph)

    async def _test(
        self,
        settings: Settings,
        placement: Placement,
        untested: Mapping[Shard, ShardCheckpoint],
        member_deaths: Counter[Suspects],
    ) -> None:
        graph, began, deaths = settings.graph, time.monotonic(), Counter[Suspects]()
        log = self._broker.topics.log(graph)
        end = await retry_forever(lambda: self._broker.end_of(log), lambda _: None)
        if not any(saved.queries or saved.offset < end for saved in untested.values()):
            return
        # These copies share their sets of poison queries with the originals, which grow below.
        checkpoints = {
            shard.number: replace(saved, changes=[]) for shard, saved in untested.items()
        }
        job = Job(replace(settings, mappings={}), self._store, placement, checkpoints, end)
        async with self._using_child():
            while max(deaths.values(), default=0) <= _DEATHS_TO_SUSPEND:
                for suspects, count in (member_deaths | deaths).items():
                    if count >= _DEATHS_TO_SUSPEND:
                        for checkpoint in untested.values():
                            checkpoint.poison.update(suspects)
                note = await self._run_once(job, untested, member_deaths)
                if note.failure:
                    raise OSError(note.failure)
                if note.is_done:
                    break
                deaths[note.queries] += 1
                self._child.end()
            else:
                logger.warning("dry runs die whichever queries run, most likely for lack of memory")
        shards, seconds = sorted(checkpoints), round(time.monotonic() - began, 3)
        fields = {"event": "dry_run", "graph": graph, "shards": shards, "seconds": seconds}
        logger.info("tried the shards %s out, since their owner died", shards, extra=fields)

    @asynccontextmanager
    async def _using_child(self) -> AsyncIterator[None]:
        """Take a turn at the child. It lives on only if it is idle and another graph waits."""
        self._users += 1
        try:
            async with self._lock:
                try:
                    yield
                finally:
                    if not self._child.note.is_done:
                        self._child.end()
        finally:
            self._users -= 1
            if not self._users:
                self._child.end()

    async def _run_once(
        self, job: Job, untested: Mapping[Shard, ShardCheckpoint], deaths: Counter[Suspects]
    ) -> Note:
        """Return a dry run's last note. While it runs, keep committing the current suspects."""
        graph, child = job.settings.graph, self._child
        running, seen, committed = child.begin(job), child.note, None
        while not (await asyncio.wait([running], timeout=_SAMPLE_SECONDS))[0]:
            suspects, seen = seen.queries if seen is child.note else (), child.note
            if suspects != committed:
                for shard, checkpoint in untested.items():
                    ownership = self._ownership(checkpoint.poison)
                    ownership.is_tested, ownership.suspects = False, suspects
                    ownership.deaths = deaths[suspects]
                    await shard.set_ownership(graph, ownership)
                committed = suspects
        running.result()
        return child.note

    def _ownership(self, poison: set[str]) -> Ownership:
        return Ownership(self._peers.address, self._peers.process, sorted(poison))

    async def _process_at(self, url: str) -> str | None:
        """Return the id of the process at an address. Concurrent callers share one request."""

        async def ask() -> str | None:
            try:
                report = await self._peers.report_of(url)
            finally:
                del self._asking[url]
            return report.process if report else None

        if url not in self._asking:
            self._asking[url] = asyncio.create_task(ask())
        return await asyncio.shield(self._asking[url])
