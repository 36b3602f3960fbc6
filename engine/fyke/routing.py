"""Find the queries that the latest slice of steps can concern, without visiting the others."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from fyke.store import Graph, Vocabulary
from fyke.store.model import LINKED_NODES, LONE_NODES

_FEW = 16  # Testing the topics of this many is quicker than looking up a slice's types.


class Watcher(Protocol):
    topics: int
    edge_types: frozenset[str] | None  # None for all.


Unit = TypeVar("Unit", bound=Watcher)


class Router(Generic[Unit]):
    """Types share the bits of a topic, so among many queries they are told apart by number."""

    def __init__(self, units: Sequence[Unit], graph: Graph) -> None:
        self._units, self._store, self._vocabulary = units, graph.store, Vocabulary(graph)
        self._by_type: dict[int, list[int]] = defaultdict(list)
        self._of_all_types: list[int] = []
        self._by_node_topic = {
            topic: [place for place, unit in enumerate(units) if unit.topics & topic]
            for topic in (LINKED_NODES, LONE_NODES)
        }
        for place, unit in enumerate(units if len(units) > _FEW else ()):
            if unit.edge_types is None:
                self._of_all_types.append(place)
            for name in unit.edge_types or ():
                self._by_type[self._vocabulary.symbol(name)].append(place)

    def concerned(self) -> list[Unit]:
        touched, units = self._store.touched, self._units
        if len(units) > _FEW:
            places = set(self._of_all_types)
            for kind in self._by_type.keys() & self._store.touched_types.array().tolist():
                places.update(self._by_type[kind])
            for topic, watchers in self._by_node_topic.items():
                places.update(watchers if touched & topic else ())
            units = [units[place] for place in sorted(places)]
        return [unit for unit in units if unit.topics & touched]
