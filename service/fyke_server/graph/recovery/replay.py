"""Rebuild a snapshot's queries, and apply the entries that follow it.

Only the queries that hold a name at the end are rebuilt, and a suspended one only runs up to the
last step that it published. Whatever a budget decided is in the log, so budgets are lifted. The
exception is a last batch, since a crash may have come between it and its suspensions.
"""

import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from fyke import EventBatch, warm_up
from fyke.problems import QUIET_SECONDS
from fyke.rows import ChangeBlock
from fyke.runtime.budget import Budget
from fyke.runtime.query import Figures
from fyke_server.graph.recovery.trail import Trail
from fyke_server.graph.state import State, empty_step, pruning_steps, reason_of
from fyke_server.storage.entries import (
    Amended,
    Command,
    Dropped,
    Pruned,
    Registered,
    Retained,
    Suspended,
)
from fyke_server.storage.log import Logged
from fyke_server.storage.snapshots import Contents, SavedQuery

logger = logging.getLogger(__name__)

_BATCH_BYTES = 256 * 1024  # Enough to make the engine's cost for each call negligible.
_REPORT_SECONDS = 2  # A short replay stays silent, and a long one does not look stuck.


class Replay:
    def __init__(self, state: State, trail: Trail) -> None:
        self._state, self._trail = state, trail
        self._engine, self._queries, self._history = state.engine, state.queries, state.history
        # By id, the queries to rebuild, each with the last step that it is to take, if it has one.
        self._wanted: dict[str, int | None] = {}
        self._stops: dict[str, int] = {}  # The same by name, for those that the engine has.
        self._running: set[str] = set()
        self._time = 0.0

    def run(self, contents: Contents, changes: Iterable[tuple[float, ChangeBlock]]) -> None:
        engine, log, after = self._engine, self._state.log, contents.mark.position
        saved = [entry for each in contents.queries for entry in (each.registered, each.suspension)]
        self._wanted = _wanted([*filter(None, saved), *log.commands(after)])
        budget, last = engine.budget, log.last_position()
        engine.budget = Budget(marks=budget.marks)
        engine.trace(self._trail.note if self._trail.follows_a_death else None)
        self._trail.reach(after)
        self._restore(contents.queries, changes)
        report_at = time.monotonic() + _REPORT_SECONDS
        entries = self._entries(after, last)
        for position, self._time, content in entries:
            self._trail.reach(position)
            # Records for a sink are committed with a batch's suspensions, and so vouch for it.
            is_in_doubt = position == last and self._state.sinks.through <= engine.seq
            if is_in_doubt and isinstance(content, bytes | Retained | Pruned):
                engine.budget = budget
            self._apply(content)
            if time.monotonic() > report_at:
                logger.info("replaying the log: at seq %s", f"{engine.seq:,}")
                report_at = time.monotonic() + _REPORT_SECONDS
        engine.budget = budget
        engine.trace(None)

    def _entries(self, after: int, last: int) -> Iterator[Logged]:
        """Once the old ones are applied, their problems go, as they would have with no restart."""
        recent = time.time() - QUIET_SECONDS
        for is_old, run in groupby(self._state.log.read(after), lambda each: each.time < recent):
            yield from _coalesced(run, last)
            if is_old:
                self._engine.forget_past_problems()

    def _restore(
        self, queries: Sequence[SavedQuery], changes: Iterable[tuple[float, ChangeBlock]]
    ) -> None:
        self._history.publish([], self._engine.seq)
        for saved in queries:
            self._queries.open(saved.registered, saved.floor)
        self._history.restore(changes)
        for saved in queries:
            name = saved.registered.name
            if saved.suspension is not None:
                self._mark_suspended(saved.suspension)
            elif self._rebuild(name):
                self._engine.set_figures(name, Figures(**saved.counts))

    def _apply(self, content: Command | bytes) -> None:
        self._stop_those_due()
        match content:
            case bytes():
                self._apply_batch(EventBatch.from_bytes(content))
            case Retained():
                self._publish(self._engine.advance_retention(content.retention))
            case Pruned():
                self._publish(pruning_steps(self._engine, content))
            case Registered():
                self._queries.open(content)
                self._rebuild(content.name)
            case Amended():
                self._amend(content)
            case Dropped():
                self._queries.close(content.name)
            case Suspended():
                self._mark_suspended(content)

    def _apply_batch(self, batch: EventBatch) -> None:
        while (count := min(self._stops.values(), default=1 << 62) - self._engine.seq) < len(batch):
            self._publish(self._engine.advance(batch.take(np.arange(count))))
            self._stop_those_due()
            batch = batch.take(np.arange(count, len(batch)))
        self._publish(self._engine.advance(batch))

    def _publish(self, blocks: Sequence[ChangeBlock]) -> None:
        self._state.publish(blocks, self._time)
        for block in blocks:
            if block.suspended is not None:
                self._forget(block.query)

    def _stop_those_due(self) -> None:
        for name in [name for name, stop in self._stops.items() if stop <= self._engine.seq]:
            self._engine.drop(name)
            self._forget(name)

    def _forget(self, name: str) -> None:
        self._running.discard(name)
        self._stops.pop(name, None)

    def _mark_suspended(self, entry: Suspended) -> None:
        self._queries.mark_suspended(entry)
        is_whole = self._queries[entry.name].query_id in self._wanted
        self._history.suspend(entry.name, entry.reason, entry.through if is_whole else None)

    def _rebuild(self, name: str) -> bool:
        query = self._queries[name]
        if query.query_id not in self._wanted:
            return False
        if name in self._trail.culprits:
            self._state.give_up(name, "the server died at several starts while maintaining it")
            return False
        try:
            warm_up(logger.info, [query.definition])
            self._trail.note([name])
            self._engine.maintain(name, query.definition)
        except Exception as error:
            self._state.give_up(name, reason_of(error))
            return False
        finally:
            self._trail.note([])
        self._running.add(name)
        if (stop := self._wanted[query.query_id]) is not None:
            self._stops[name] = stop
        self._state.sinks.resume(self._engine, name, query)
        return True

    def _amend(self, entry: Amended) -> None:
        """Take an amendment's step, which counts even where its query is not rebuilt."""
        engine, name, definition = self._engine, entry.name, self._queries.amend(entry)
        if name in self._running:
            try:
                self._trail.note([name])
                take_step = engine.amendment(name, engine.prepare(definition))
            except Exception as error:
                engine.drop(name)
                self._forget(name)
                self._state.give_up(name, reason_of(error))
            else:
                self._publish(take_step())
                return
        self._publish(engine.advance(empty_step()))


def _wanted(commands: Iterable[Command]) -> dict[str, int | None]:
    ids: dict[str, str] = {}
    stops: dict[str, int | None] = {}
    for command in commands:
        if isinstance(command, Registered):
            ids[command.name] = command.query_id
        elif isinstance(command, Suspended) and command.through is not None:
            stops[ids.get(command.name, "")] = command.through
        elif isinstance(command, Dropped | Suspended):
            ids.pop(command.name, None)
    return {query_id: stops.get(query_id) for query_id in ids.values()}


def _coalesced(entries: Iterable[Logged], last: int) -> Iterator[Logged]:
    """Join runs of small batches, but for the last. Their grouping never alters the changes."""
    run: list[bytes] = []
    size, latest = 0, Logged(0, 0, b"")
    for entry in entries:
        is_batch = isinstance(entry.content, bytes)
        if run and (size >= _BATCH_BYTES or not is_batch or entry.position == last):
            yield latest._replace(content=b"".join(run))
            run, size = [], 0
        if isinstance(entry.content, bytes) and entry.position != last:
            run.append(entry.content)
            size, latest = size + len(entry.content), entry
        else:
            yield entry
    if run:
        yield latest._replace(content=b"".join(run))
