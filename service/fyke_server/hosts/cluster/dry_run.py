"""A child process that does what a takeover will, so that a query which kills it kills no member.

It reads `Job`s from standard input. For each it restores the graph, builds the shards' queries at
their offsets, and replays the log to its end. What they give is thrown away. It writes a `Note`
before each query's turn, so that its parent knows where it died.
"""

import logging
import os
import pickle
import queue
import sys
import threading
from collections.abc import Sequence
from contextlib import aclosing, closing, suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

import msgspec
import uvloop

from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import Access
from fyke_server.connectors.kafka.consumer import GapError
from fyke_server.errors import ServeError
from fyke_server.hosts import startup
from fyke_server.hosts.cluster import handover, keeper, replaying
from fyke_server.hosts.cluster.outputs import Holding
from fyke_server.hosts.cluster.parts import Message
from fyke_server.hosts.cluster.placement import Placement
from fyke_server.hosts.cluster.reading import follow
from fyke_server.hosts.cluster.shelf import Shelf
from fyke_server.hosts.cluster.state import ReplicaState
from fyke_server.hosts.cluster.topics import Topics
from fyke_server.storage.history import History

# With -P, nothing is imported from the working directory.
COMMAND = [sys.executable, "-P", "-c", f"from {__name__} import main; main()"]


class Job(NamedTuple):
    settings: Settings  # The graph's.
    shelf: Shelf
    placement: Placement
    holdings: dict[int, Holding]  # By shard.
    end: int  # An offset of the log, which the shards' last owner cannot have passed.


class Note(msgspec.Struct, omit_defaults=True):
    queries: tuple[str, ...] = ()  # The ids of those that go next.
    is_done: bool = False
    trouble: str | None = None  # Why the job could not be done. A later attempt may work.


def main() -> None:
    logging.disable()
    with suppress(OSError):  # When memory runs out, the kernel is to pick this one.
        Path("/proc/self/oom_score_adj").write_text("1000")
    jobs = queue.SimpleQueue[Job]()
    threading.Thread(target=_receive, args=[jobs], daemon=True).start()
    while True:
        trouble = None
        try:
            uvloop.run(_replay(jobs.get()))
        except (GapError, OSError) as error:
            trouble = str(error)
        except ServeError:
            pass  # The member comes to the same, and says it.
        _write(Note(is_done=True, trouble=trouble))


def _receive(jobs: queue.SimpleQueue[Job]) -> NoReturn:
    """This process ends with its input, and so with its parent, even in the middle of a job."""
    try:
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def _write(note: Note) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(note) + b"\n")
    sys.stdout.buffer.flush()


async def _replay(job: Job) -> None:
    settings, holdings = job.settings, dict(job.holdings)
    startup.set_language_limits(settings)
    start = min(holding.offset for holding in holdings.values())
    state = keeper.restore(job.shelf, settings, job.placement, History(0), start)
    state.trace(lambda names: _write(Note(tuple(state.queries[own].query_id for own in names))))
    with closing(state.log):
        _apply(state, [], holdings)
        if state.resume >= job.end:
            return
        log = Topics(settings).log(settings.graph)
        async with aclosing(follow(Access(settings), log, state.resume, state.offset)) as fetches:
            async for messages, reached in fetches:
                _apply(state, messages, holdings)
                if reached >= job.end:
                    return


def _apply(state: ReplicaState, messages: Sequence[Message], holdings: dict[int, Holding]) -> None:
    """Take each shard on, and out of `holdings`, where the messages reach its offset."""
    reach = messages[-1].end if messages else state.offset
    for shard, holding in sorted(holdings.items(), key=lambda each: each[1].offset):
        if holding.offset <= reach:
            replaying.apply(
                state, [own for own in messages if state.offset < own.end <= holding.offset]
            )
            handover.hold(state, shard, holdings.pop(shard))
    replaying.apply(state, [own for own in messages if own.end > state.offset])
