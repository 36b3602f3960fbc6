"""Move the clock by the wall's while the stream is quiet, so that windows go on expiring.

A tick is an event in the log like any other, so a replay needs no wall clock. It never passes the
time up to which every source is known to be applied: a backlog's edges would arrive expired.
"""

import logging
import threading
import time
from collections.abc import Sequence

from fyke import EventBatch
from fyke_server.errors import Code, RequestError
from fyke_server.sequencer import Sequencer
from fyke_server.sources import Source
from fyke_server.state import State
from fyke_server.storage.entries import Delivery

logger = logging.getLogger(__name__)


class Ticker:
    def __init__(self, interval_ms: int, sources: Sequence[Source]) -> None:
        self._seconds = min(interval_ms / 1000, threading.TIMEOUT_MAX)
        self._sources = sources
        self._stopping = threading.Event()
        self._last_seq: int | None = None

    def run(self, sequencer: Sequencer) -> None:
        """Tick from the calling thread, until `stop`."""
        while not self._stopping.is_set():
            try:
                sequencer.write(self.tick_if_quiet).result()
            except RequestError as error:
                if error.code is not Code.NOT_READY:
                    logger.warning("cannot tick: %s", error)
            self._stopping.wait(self._seconds)

    def stop(self) -> None:
        self._stopping.set()

    def tick_if_quiet(self, state: State) -> None:
        """Take one turn, on the sequencer's thread. Quiet means no step since the last turn."""
        if state.engine.seq == self._last_seq:
            now, clock = self._safe_time(state), state.engine.clock
            if now is not None and (clock is None or now > clock):
                state.deliver([Delivery(EventBatch.from_objects([{"op": "tick", "ts": now}]))])
        self._last_seq = state.engine.seq

    def _safe_time(self, state: State) -> int | None:
        earliest = time.time_ns() // 1_000_000
        for source in self._sources:
            if (until := source.complete_until(state.log)) is None:
                return None
            earliest = min(earliest, until)
        return earliest
