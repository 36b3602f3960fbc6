"""Save a replica's snapshots to a shelf, and start a replica from one."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from fyke import SnapshotError, warm_up
from fyke_server.config.settings import Settings
from fyke_server.graph.sequencer import Sequencer
from fyke_server.graph.snapshotter import Begun, Housekeeper
from fyke_server.graph.state import State
from fyke_server.hosts import startup
from fyke_server.hosts.cluster.registry import Placement
from fyke_server.hosts.cluster.shelf import Saved, Shelf
from fyke_server.hosts.cluster.stand_ins import MemoryLog
from fyke_server.hosts.cluster.state import ReplicaState
from fyke_server.storage import snapshots
from fyke_server.storage.history import History
from fyke_server.storage.log import Mark
from fyke_server.storage.snapshots import Contents

logger = logging.getLogger(__name__)


class Keeper(Housekeeper):
    """These snapshots have no changes and no suspensions, since the shards commit those."""

    def __init__(self, settings: Settings, shelf: Shelf, is_its_turn: Callable[[], bool]) -> None:
        super().__init__(settings)
        self._shelf, self._is_its_turn = shelf, is_its_turn

    def save(self, sequencer: Sequencer) -> None:
        if self._is_its_turn():
            super().save(sequencer)

    def _begin(self, state: State, pins: ExitStack) -> Begun:
        assert isinstance(state, ReplicaState)
        contents = Contents(Mark(state.offset, state.resume), list(state.queries.definitions()))
        graph = state.engine.save()
        pins.callback(graph.close)
        return Begun(contents, [], {}, graph, state.log.volume, state.log.db.image())

    def _newest(self) -> tuple[int, int]:
        graph = self._settings.graph
        found = self._shelf.listed(graph)
        return (found[0].offset, self._shelf.size(graph, found[0])) if found else (0, 0)

    def _write(self, begun: Begun, parts: Iterator[bytes]) -> int:
        return shelve(self._shelf, self._settings, begun.contents, parts, begun.ledger)

    def _compact(self, sequencer: Sequencer) -> None:
        pass  # That needs to know how far every shard is: see `trimming`.


def shelve(
    shelf: Shelf, settings: Settings, contents: Contents, graph: Iterator[bytes], ledger: bytes
) -> int:
    """Return the snapshot's size. It is written here first, so a slow store holds no pin."""
    settings.data.mkdir(mode=0o700, parents=True, exist_ok=True)
    for leftover in snapshots.listed(settings.data).values():
        leftover.unlink()
    path = snapshots.write(settings.data, contents, [], graph, ledger)
    try:
        shelf.put(settings.graph, Saved(*contents.mark), path)
        return path.stat().st_size
    finally:
        path.unlink()


def restore(
    shelf: Shelf, settings: Settings, placement: Placement, history: History, offset: int
) -> ReplicaState:
    """The newest state that is not past an offset. The shelf may raise `OSError`."""
    engine, graph = startup.new_engine(settings), settings.graph
    for saved in (each for each in shelf.listed(graph) if each.offset <= offset):
        warm_up(logger.info, [], saving=True)
        try:
            with shelf.opened(graph, saved) as file:
                opened = snapshots.read(file)
                if Saved(*opened.contents.mark) != saved:
                    raise SnapshotError("it is not what its name says")
                engine.restore(opened.graph, threads=os.cpu_count())
        except SnapshotError as error:
            logger.warning("%s of the graph %r is damaged: %s", saved.name(), graph, error)
            continue
        state = ReplicaState(engine, MemoryLog(opened.ledger[0]), history, settings, placement)
        state.start_at(*saved)
        history.publish([], engine.seq)
        for query in opened.contents.queries:
            state.queries.open(query.registered, query.floor)
            state.queries.send_away(query.registered.name)
        return state
    return ReplicaState(engine, MemoryLog(), history, settings, placement)
