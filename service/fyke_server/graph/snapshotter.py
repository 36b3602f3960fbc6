"""Save a graph's snapshots, which bound the size of its log and the time of a restart.

A snapshot is read from a pinned step, a part for each turn at the sequencer, and is written on this
thread. The same thread expires old changes, and retries the writes that a full disk has deferred.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from fyke import warm_up
from fyke_server.config.settings import MIB, Settings
from fyke_server.errors import Code, RequestError
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.sequencer import Sequencer
from fyke_server.statuses import StorageStatus
from fyke_server.storage.protocols import Snapshot, SnapshotStore

logger = logging.getLogger(__name__)

_TURN_SECONDS = 0.1
_QUIET_TURN_SECONDS = 0.5  # A server may have hundreds of quiet graphs.
_RETRY_SECONDS = 5
# Replaying a byte of the log takes several times as long as writing a byte of a snapshot. So a
# snapshot is due when the log has grown by half its size, or by far less if the stream is quiet.
_BUSY_SHARE, _QUIET_SHARE = 2, 16
_QUIET_SECONDS = 2
# Costly queries make even a short log slow to replay, so this much work also makes one due.
_WORK_SECONDS = 60


class Snapshotter:
    def __init__(
        self,
        store: SnapshotStore,
        sequencer: Sequencer,
        settings: Settings,
        *,
        may_save: Callable[[], bool] = lambda: True,
        after_save: Callable[[], None] = lambda: None,
    ) -> None:
        self._store, self._sequencer, self._settings = store, sequencer, settings
        self._may_save, self._after_save = may_save, after_save
        self._stopping = threading.Event()
        self._status = StorageStatus(snapshots=0, is_saving=False, message=None)
        self._saved_volume = self._seen_volume = 0
        self._saved_work = 0.0
        self._quiet_since = time.monotonic()
        self._last_bytes: int | None = None
        self._is_quiet = False

    def run(self) -> None:
        """Work on the calling thread, until `stop`."""
        sequencer = self._sequencer
        while not self._stopping.wait(_QUIET_TURN_SECONDS if self._is_quiet else _TURN_SECONDS):
            try:
                if self._last_bytes is None:
                    self._last_bytes = sum(map(self._store.size, self._store.positions()[:1]))
                has_worked_long = sequencer.delivery_seconds - self._saved_work > _WORK_SECONDS
                if (sequencer.read(self._tidy).result() or has_worked_long) and self._may_save():
                    self.save()
            except (OSError, MemoryError, RequestError) as error:
                if isinstance(error, RequestError) and error.code is Code.NOT_READY:
                    return
                self._report(f"cannot save a snapshot, so the log keeps growing: {error}")
                self._stopping.wait(_RETRY_SECONDS)

    def stop(self) -> None:
        self._stopping.set()

    def status(self) -> StorageStatus:
        return self._status.model_copy()

    def save(self) -> None:
        """Write a snapshot, unless the newest one is of the log's last entry."""
        sequencer, pins = self._sequencer, ExitStack()
        work = sequencer.delivery_seconds
        warm_up(logger.info, [], saving=True)
        self._status.is_saving = True
        try:
            snapshot, volume = sequencer.read(lambda state: self._begin(state, pins)).result()
            if (position := snapshot.mark[0]) > max(self._store.positions(), default=0):
                self._store.put(snapshot)
                self._last_bytes = self._store.size(position)
                self._status.snapshots += 1
        finally:
            sequencer.clean_up(pins.close)
            self._status.is_saving = False
        self._after_save()
        self._saved_volume, self._saved_work = volume, work
        self._report(None)

    def _begin(self, state: StateMachine, pins: ExitStack) -> tuple[Snapshot, int]:
        def parts() -> Iterator[bytes]:
            while not graph.done:
                yield self._sequencer.read(lambda _: graph.read()).result()

        mark, ledger = state.log.checkpoint()
        queries, changes = state.queries.save(), state.history.changes_of(state.queries.names())
        graph = state.engine.save()
        pins.callback(graph.close)
        return Snapshot(mark, queries, parts(), changes, ledger), state.log.volume

    def _tidy(self, state: StateMachine) -> bool:
        """Do the small tasks, and say whether the log has grown enough for a snapshot."""
        state.commit()
        state.history.expire(time.time() - self._settings.history_ms / 1000)
        if state.log.volume != self._seen_volume:
            self._seen_volume, self._quiet_since = state.log.volume, time.monotonic()
        self._is_quiet = time.monotonic() - self._quiet_since > _QUIET_SECONDS
        least = max(self._settings.snapshot_mib * MIB, (self._last_bytes or 0) / _BUSY_SHARE)
        share = _BUSY_SHARE / _QUIET_SHARE if self._is_quiet else 1
        return state.log.volume - self._saved_volume >= least * share

    def _report(self, message: str | None) -> None:
        if message and message != self._status.message:
            logger.warning("%s", message)
        self._status.message = message
