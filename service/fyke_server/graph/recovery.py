"""Rebuild a single server's state machine from its folder: a snapshot, and then the log after it.

Nothing is written until all that is needed has been read and checked.

The log's commands are applied as they were the first time, with three savings:

- A query is built only at the last command that starts it, and runs only up to any suspension.
- Budgets are lifted, since whatever they decided is in the log.
- Sinks are detached, since the outbox has their records.

The last two do not hold for the last step, whose effects a crash may have lost.
"""

import logging
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from itertools import groupby
from pathlib import Path

import numpy as np

from fyke import EventBatch, SnapshotError, warm_up
from fyke.core import Core
from fyke.problems import QUIET_SECONDS
from fyke.runtime.metering import Budget
from fyke_server.concurrency import read_ahead
from fyke_server.config.settings import CHANGES_SINK, MIB, Settings, Sink
from fyke_server.errors import DamageError, ServeError
from fyke_server.graph import commands
from fyke_server.graph.catalog import saved_queries
from fyke_server.graph.commands import Amend, Control, Prune, Register, Resume, Retain, Suspend
from fyke_server.graph.crash_loops import CrashLoopGuard
from fyke_server.graph.dispatch import is_left_out
from fyke_server.graph.machine import Role, StateMachine, new_engine
from fyke_server.storage.backlog import check_backlogs
from fyke_server.storage.folder import LOG_NAME, sign
from fyke_server.storage.ledger import Delivery
from fyke_server.storage.log import START, CommitMarker, Logged, SqliteLog
from fyke_server.storage.outbox import SqliteOutbox
from fyke_server.storage.protocols import Mark, Snapshot, SnapshotStore
from fyke_server.storage.snapshots import FolderSnapshots

logger = logging.getLogger(__name__)

_BATCH_BYTES = 256 * 1024  # Enough to make the engine's cost for each call negligible.
_REPORT_SECONDS = 2  # A short replay stays silent, and a long one does not look stuck.
_EMPTY = Snapshot(START, b"[]", (), (), b"")
_POISON = "the server died at several starts while maintaining it"


def restore_newest(
    store: SnapshotStore, engine: Core, positions: Iterable[int], fits: Callable[[Mark], bool]
) -> tuple[Snapshot, dict[int, str]]:
    """Restore the graph of the first sound snapshot. Return it, and the flaws of the others."""
    flaws: dict[int, str] = {}
    for position in positions:
        warm_up(logger.info, [], saving=True)
        try:
            with store.open(position) as snapshot:
                if not fits(snapshot.mark):
                    raise SnapshotError("the log does not go on from it")
                with closing(read_ahead(iter(snapshot.graph), 1)) as parts:
                    engine.restore(parts, threads=os.cpu_count())
            return snapshot, flaws
        except SnapshotError as error:
            flaws[position] = str(error).removeprefix("the snapshot cannot be read: ")
    return _EMPTY, flaws


class Recovery:
    """Its constructor fills `machine` from a folder that is locked. The caller closes `log`."""

    def __init__(self, settings: Settings) -> None:
        folder, engine = settings.data, new_engine(settings)
        self.snapshots = FolderSnapshots(folder)
        try:
            snapshot, flaws = self._inspect(folder / LOG_NAME, engine)
        except DamageError as error:
            raise DamageError(
                f"{error}; no file was changed: "
                "restore a backup, or choose another folder with --data"
            ) from None
        self.log = SqliteLog(folder / LOG_NAME)
        self._is_copy = not self.log.marker.is_original()
        try:
            sign(folder)
            self.snapshots.discard_draft()
            self.outbox = SqliteOutbox(self.log)
            self.machine = StateMachine(engine, self.log, self.outbox, settings)
            self._restore_sinks()
            with CrashLoopGuard(folder) as guard:
                _Replay(self.machine, self.log, self.outbox, guard).run(snapshot)
        except BaseException:
            self.log.close()
            raise
        for path, flaw in flaws.items():
            logger.warning("%s was damaged (%s); the state was rebuilt without it", path, flaw)
            with suppress(OSError):
                path.unlink()

    def finish(self) -> None:
        """Upgrade the log's format, give a copy's queries new ids, and align the sinks' routes.

        A start that is refused before this leaves the folder to the version that wrote it.
        """
        machine, sinks = self.machine, self.machine.sinks
        self.log.db.upgrade()
        if self._is_copy and (names := machine.queries.names()):
            logger.warning("the data folder is a copy or a backup, so each query gets a new id")
            machine.submit(commands.Reissue({name: uuid.uuid4().hex for name in names}))
        configured = {sink.name for sink in machine.settings.all_sinks()}
        for name, account in self.outbox.accounts().items():
            if account.failure and 2 * account.bytes < machine.settings.sink_backlog_mib * MIB:
                sinks.forgive(name)
            if name not in configured and (account.records or name in sinks.sinks):
                logger.warning("the sink %r is not configured, so its records wait", name)
        for name in sorted({*sinks.routes, *machine.queries.names()}):
            sinks.align(name)
        machine.commit()

    def _inspect(self, path: Path, engine: Core) -> tuple[Snapshot, dict[Path, str]]:
        positions = self.snapshots.positions()
        if not path.exists():
            if positions or CommitMarker(path).read() or Path(f"{path}-wal").exists():
                raise DamageError(f"the log {path} is missing")
            _check_writable(path.parent)
            return _EMPTY, {}
        with closing(SqliteLog(path, read_only=True)) as log:
            log.db.check()
            log.check_reach(max([log.marker.read(), *positions]))
            snapshot, flaws = restore_newest(
                self.snapshots, engine, positions, lambda mark: log.mark(mark[0]) == mark
            )
            damaged = {self.snapshots.path(position): flaw for position, flaw in flaws.items()}
            if log.mark(snapshot.mark[0]) is None:
                causes = ", ".join(f"{file} is damaged ({flaw})" for file, flaw in damaged.items())
                raise DamageError(
                    f"{causes or 'the snapshots are missing'}, "
                    f"and {path} no longer reaches back to the start"
                )
            for _ in log.read(snapshot.mark[0]):
                pass
            check_backlogs(log.db)
        return snapshot, damaged

    def _restore_sinks(self) -> None:
        sinks, outbox = self.machine.sinks, self.outbox
        outbox.open_accounts(sinks.sinks.values())
        accounts, sinks.through = outbox.accounts(), outbox.through()
        # A start that lacks the configuration file, perhaps by mistake, must lose nothing.
        stored = (r for routes in outbox.routes().values() for r in routes if not is_left_out(r))
        kinds = {route.sink: route.on_enter for route in stored if route.sink != CHANGES_SINK}
        kinds |= {name: sink.on_enter for name, sink in sinks.sinks.items()}
        sinks.sinks = {
            name: Sink(name=name, on_enter=on_enter, since=accounts[name].since)
            for name, on_enter in kinds.items()
        }
        sinks.failures = {name: each.failure for name, each in accounts.items() if each.failure}


class _Replay:
    def __init__(
        self, machine: StateMachine, log: SqliteLog, outbox: SqliteOutbox, guard: CrashLoopGuard
    ) -> None:
        self._machine, self._log, self._outbox, self._guard = machine, log, outbox, guard
        self._position = 0
        self._starts: dict[str, int] = {}  # By query, the position from which it is maintained.
        self._stops: dict[str, int] = {}  # By query that ends up suspended, its last step.

    def run(self, snapshot: Snapshot) -> None:
        machine, engine, log = self._machine, self._machine.engine, self._log
        self._position = after = snapshot.mark[0]
        with log.db.reading():
            later = {at: commands.decode(text) for at, text in log.commands(after).items()}
        self._plan(snapshot, later)
        steps = [at for at, command in later.items() if _is_step(command)]
        last_step = max([log.last_position(of_events=True), *steps])
        budget = engine.budget
        engine.budget, machine.sinks.is_attached = Budget(marks=budget.marks), False
        machine.role = Role(self._maintains, self._veto, self._guard.note, is_recovering=True)
        engine.trace(self._guard.note if self._guard.follows_a_death else None)
        self._guard.reach(after)
        machine.restore(snapshot)
        last, report_at = log.last_position(), time.monotonic() + _REPORT_SECONDS
        for position, when, entry in self._entries(after, last_step):
            self._position = position
            self._guard.reach(position)
            self._stop_those_due()
            if position == last_step and machine.sinks.through <= engine.seq:
                self._attach_sinks()
                if position == last and not isinstance(later.get(last), Amend):
                    engine.budget = budget
            if isinstance(entry, bytes):
                self._apply_events(EventBatch.from_bytes(entry), when)
            else:
                machine.apply(later[position], when=when)
            if time.monotonic() > report_at:
                logger.info("replaying the log: at seq %s", f"{engine.seq:,}")
                report_at = time.monotonic() + _REPORT_SECONDS
        if not machine.sinks.is_attached:
            self._attach_sinks()
        engine.budget, machine.role = budget, Role()
        engine.trace(None)

    def _plan(self, snapshot: Snapshot, later: Mapping[int, Control]) -> None:
        """Find, for each query, the part of the log in which it has to be maintained."""
        self._starts = {each.registered.name: 0 for each in saved_queries(snapshot.queries)}
        for position, command in later.items():
            match command:
                case Register(query_id=""):
                    pass
                case Register() | Resume() | Amend(new_query_id=str()):
                    self._starts[command.name] = position
                    self._stops.pop(command.name, None)
                case Suspend(through=int(through)):
                    self._stops[command.name] = through
                case Suspend() | commands.Drop():
                    self._starts.pop(command.name, None)

    def _maintains(self, name: str) -> bool:
        return self._starts.get(name, self._position + 1) <= self._position

    def _veto(self, name: str) -> str | None:
        return _POISON if name in self._guard.culprits else None

    def _attach_sinks(self) -> None:
        sinks = self._machine.sinks
        sinks.is_attached = True
        sinks.load(self._outbox.routes(), self._outbox.key_pages())
        for name in self._machine.queries.names():
            sinks.count_keys(name)

    def _entries(self, after: int, alone: int) -> Iterator[Logged]:
        """Yield the entries after a position. Problems from old ones clear, as they would have."""
        recent = time.time() - QUIET_SECONDS
        for is_old, run in groupby(self._log.read(after), lambda logged: logged.time < recent):
            yield from _coalesced(run, alone)
            if is_old:
                self._machine.engine.forget_past_problems()

    def _apply_events(self, batch: EventBatch, when: float) -> None:
        """Apply a batch, in pieces if a query was suspended part of the way through it."""
        machine = self._machine
        while stops := self._running_stops():
            if (count := min(stops.values()) - machine.engine.seq) >= len(batch):
                break
            machine.apply(Delivery(batch.take(np.arange(count))), when=when)
            self._stop_those_due()
            batch = batch.take(np.arange(count, len(batch)))
        machine.apply(Delivery(batch), when=when)

    def _running_stops(self) -> dict[str, int]:
        queries = {name: self._machine.queries.get(name) for name in self._stops}
        return {
            name: self._stops[name] for name, query in queries.items() if query and query.is_running
        }

    def _stop_those_due(self) -> None:
        for name, stop in self._running_stops().items():
            if stop <= self._machine.engine.seq:
                self._machine.queries.stop(name)


def _is_step(command: Control) -> bool:
    is_amendment = isinstance(command, Amend) and not command.new_query_id
    return is_amendment or isinstance(command, Retain | Prune)


def _coalesced(entries: Iterable[Logged], alone: int) -> Iterator[Logged]:
    """Join runs of small batches, but for the one at a position. That never alters the changes."""
    run: list[bytes] = []
    size, latest = 0, Logged(0, 0, b"")
    for logged in entries:
        events = (
            logged.entry if isinstance(logged.entry, bytes) and logged.position != alone else None
        )
        if run and (size >= _BATCH_BYTES or events is None):
            yield latest._replace(entry=b"".join(run))
            run, size = [], 0
        if events is None:
            yield logged
        else:
            run.append(events)
            size, latest = size + len(events), logged
    if run:
        yield latest._replace(entry=b"".join(run))


def _check_writable(folder: Path) -> None:
    try:
        (probe := folder / "probe").touch()
        probe.unlink()
    except OSError as error:
        raise ServeError(f"cannot use {folder} as the data folder: {error.strerror}") from None
