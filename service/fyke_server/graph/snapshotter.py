"""Keep the data folder, the history and the time of a restart bounded.

A snapshot is read from a pinned step, a part for each turn at the sequencer, and is written on this
thread. The log is then trimmed to the snapshot before, so that either one is enough to start from.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from fyke import warm_up
from fyke.store.snapshots import GraphReader
from fyke_server.config.settings import MIB, Settings
from fyke_server.errors import Code, RequestError
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.state import State
from fyke_server.statuses import StorageStatus
from fyke_server.storage import snapshots
from fyke_server.storage.history import Feed, Kept
from fyke_server.storage.log import START
from fyke_server.storage.snapshots import Contents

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


class Begun(NamedTuple):
    contents: Contents
    history: list[Kept]
    names: dict[Feed, str]
    graph: GraphReader
    volume: int
    ledger: bytes = b""


class Housekeeper:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stopping = threading.Event()
        self._status = StorageStatus(snapshots=0, is_saving=False, message=None)
        self._saved_volume = self._seen_volume = 0
        self._saved_work = 0.0
        self._quiet_since = time.monotonic()
        self._last_bytes: int | None = None
        self._is_quiet = False

    def run(self, sequencer: Sequencer) -> None:
        """Work on the calling thread, until `stop`."""
        while not self._stopping.wait(_QUIET_TURN_SECONDS if self._is_quiet else _TURN_SECONDS):
            try:
                if self._last_bytes is None:
                    self._last_bytes = self._newest()[1]
                if sequencer.read(self._tidy).result() or self._has_worked_long(sequencer):
                    self.save(sequencer)
            except (OSError, MemoryError, RequestError) as error:
                if isinstance(error, RequestError) and error.code is Code.NOT_READY:
                    return
                self._report(f"cannot save a snapshot, so the log keeps growing: {error}")
                self._stopping.wait(_RETRY_SECONDS)

    def stop(self) -> None:
        self._stopping.set()

    def status(self) -> StorageStatus:
        return self._status.model_copy()

    def save(self, sequencer: Sequencer) -> None:
        """Write a snapshot, unless the newest is of the last entry, and drop what it replaces."""
        pins, work = ExitStack(), sequencer.delivery_seconds
        warm_up(logger.info, [], saving=True)
        self._status.is_saving = True
        try:
            begun = sequencer.read(lambda state: self._begin(state, pins)).result()
            if begun.contents.mark.position > self._newest()[0]:
                self._last_bytes = self._write(begun, self._parts(begun.graph, sequencer))
                self._status.snapshots += 1
        finally:
            sequencer.read(lambda _: pins.close())
            self._status.is_saving = False
        self._compact(sequencer)
        self._saved_volume, self._saved_work = begun.volume, work
        self._report(None)

    def _begin(self, state: State, pins: ExitStack) -> Begun:
        with state.log.transaction():  # What a step owes must be on disk before it is trimmed.
            mark = state.log.mark(state.log.last_position()) or START
        contents = Contents(mark, list(state.queries.saved()))
        names = {state.history.feed(name): name for name in state.queries.names()}
        graph = state.engine.save()
        pins.callback(graph.close)
        return Begun(contents, state.history.everything(), names, graph, state.log.volume)

    def _newest(self) -> tuple[int, int]:
        """The position and the size of the newest snapshot, or zeros."""
        found = snapshots.listed(self._settings.data).items()
        return next(((position, path.stat().st_size) for position, path in found), (0, 0))

    def _write(self, begun: Begun, parts: Iterator[bytes]) -> int:
        """Return the snapshot's size."""
        changes = snapshots.change_frames(begun.history, begun.names)
        return snapshots.write(self._settings.data, begun.contents, changes, parts).stat().st_size

    def _parts(self, graph: GraphReader, sequencer: Sequencer) -> Iterator[bytes]:
        while not graph.done:
            yield sequencer.read(lambda _: graph.read()).result()

    def _compact(self, sequencer: Sequencer) -> None:
        found = list(snapshots.listed(self._settings.data).items())
        for _, path in found[2:]:
            path.unlink()
        if len(found) > 1:
            while sequencer.write(lambda state: state.log.trim(found[1][0])).result():
                pass

    def _tidy(self, state: State) -> bool:
        """Do the small chores, and say whether the log has grown enough for a snapshot."""
        state.log.db.pay()
        state.history.expire(time.time() - self._settings.history_ms / 1000)
        if state.log.volume != self._seen_volume:
            self._seen_volume, self._quiet_since = state.log.volume, time.monotonic()
        self._is_quiet = time.monotonic() - self._quiet_since > _QUIET_SECONDS
        least = max(self._settings.snapshot_mib * MIB, (self._last_bytes or 0) / _BUSY_SHARE)
        share = _BUSY_SHARE / _QUIET_SHARE if self._is_quiet else 1
        return state.log.volume - self._saved_volume >= least * share

    def _has_worked_long(self, sequencer: Sequencer) -> bool:
        return sequencer.delivery_seconds - self._saved_work > _WORK_SECONDS

    def _report(self, message: str | None) -> None:
        if message and message != self._status.message:
            logger.warning("%s", message)
        self._status.message = message
