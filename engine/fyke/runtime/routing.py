"""Find the queries that the latest slice of steps can concern, without visiting the others."""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Generic, Protocol, TypeVar

from fyke.store import Graph, Vocabulary
from fyke.store.model import LINKED_NODES, LONE_NODES

_FEW = 16  # With so few units, testing each mask is quicker than looking up a slice's types.

# A unit is indexed by the symbols of its edge types, and by these keys, which equal no symbol.
_ANY_TYPE, _NODE_BITS = -1, (LINKED_NODES, LONE_NODES)


class Watcher(Protocol):
    change_mask: int
    edge_types: frozenset[str] | None  # None means every type.


Unit = TypeVar("Unit", bound=Watcher)


class Router(Generic[Unit]):
    """An index of units by edge type. Change masks alone are too coarse, as types share bits."""

    def __init__(self, units: Iterable[Unit], graph: Graph) -> None:
        self._graph, self._store = graph, graph.store
        self._units: dict[Unit, int] = {}  # Each with its place in the order of arrival.
        self._counter = itertools.count()
        self._by_key: dict[int, set[Unit]] = defaultdict(set)
        self._keys: dict[Unit, list[int]] = {}
        self._symbols: dict[str, int] = {}
        self._names: dict[int, tuple[str, Vocabulary]] = {}  # A vocabulary keeps the symbol alive.
        for unit in units:
            self.add(unit)

    def add(self, unit: Unit) -> None:
        keys = [_ANY_TYPE] if unit.edge_types is None else [*map(self._symbol, unit.edge_types)]
        keys += [bit for bit in _NODE_BITS if unit.change_mask & bit]
        self._units[unit], self._keys[unit] = next(self._counter), keys
        for key in keys:
            self._by_key[key].add(unit)

    def remove(self, unit: Unit) -> None:
        del self._units[unit]
        for key in self._keys.pop(unit):
            self._by_key[key].remove(unit)
            if not self._by_key[key]:
                del self._by_key[key]
                if key in self._names:
                    del self._symbols[self._names.pop(key)[0]]

    def _symbol(self, name: str) -> int:
        if name not in self._symbols:
            vocabulary = Vocabulary(self._graph)
            self._symbols[name] = symbol = vocabulary.symbol(name)
            self._names[symbol] = name, vocabulary
        return self._symbols[name]

    def concerned(self) -> list[Unit]:
        """The units that must run for the latest slice, in the order in which they were added."""
        touched = self._store.touched
        units: Iterable[Unit] = self._units
        if len(self._units) > _FEW:
            keys = [_ANY_TYPE, *self._store.touched_types.array().tolist()]
            keys += [bit for bit in _NODE_BITS if touched & bit]
            found = set[Unit]().union(*(self._by_key[key] for key in self._by_key.keys() & keys))
            units = sorted(found, key=self._units.__getitem__)
        return [unit for unit in units if unit.change_mask & touched]
