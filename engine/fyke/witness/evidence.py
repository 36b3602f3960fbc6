"""Gather the nodes and edges of a witness by their numbers, and describe them as rows."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from fyke import limits
from fyke.language.paths import SUBJECT, Path
from fyke.language.plan.matcher_plan import PatternEdge, Variable
from fyke.language.syntax import NOWHERE, Aspect, Expression, Read
from fyke.matchers.base import Nodes
from fyke.matchers.paths.route import fill_route
from fyke.native.machine import INT_MAX
from fyke.rows import Row, RowWriter
from fyke.spans import Spans
from fyke.store import Graph, Pin, Vocabulary
from fyke.views.matches import Found, Matches
from fyke.witness.walks import Walker, find_edges, find_walk

_NODE = {"id": Aspect.ITSELF, "labels": Aspect.LABELS, "props": Aspect.PROPERTIES}
_EDGE = {"edge": Aspect.ITSELF, "ts": Aspect.TIME, "props": Aspect.PROPERTIES}


def spelled(value: object) -> object:
    """Return an integer as the id that it equals, and any other value unchanged."""
    return str(value) if type(value) is int and value.bit_length() <= 1024 else value


@dataclass(frozen=True)
class Witness:
    """Nodes have `id`, `labels` and `props`. Edges are as in a row, plus `ts` and `props`."""

    seq: int
    nodes: list[Row]
    edges: list[Row]
    truncated: bool  # Whether a limit cut it short, so that it is only part of a witness.


class PinnedEvidence:
    """The `Evidence` that matchers add to, which reads the graph as of a pinned step."""

    def __init__(self, graph: Graph, pin: Pin, window: Spans, most_bytes: int) -> None:
        self._store, self._pin, self._most_bytes = graph.store, pin, most_bytes
        self._vocabulary = Vocabulary(graph, window)
        self._walkers: dict[tuple[Path, int], tuple[Walker, object]] = {}
        self.nodes: dict[int, None] = {}
        self._edges: dict[int, None] = {}
        self._walks = self._work = 0
        self.truncated = False

    def node_named(self, name: object) -> int:
        name = spelled(name)
        return self._store.node_ids.number_of(name) if isinstance(name, str) else 0

    def name_of(self, node: int) -> str:
        return self._store.node_ids.bytes_of(node).decode()

    def add(self, nodes: Iterable[int], edges: Iterable[int] = ()) -> None:
        self.nodes |= dict.fromkeys(nodes)
        self._edges |= dict.fromkeys(filter(None, edges))

    def walk(self, path: Path, source: int, targets: Nodes) -> int:
        self.truncated |= self._walks >= limits.MAX_WITNESS_WALKS
        self.truncated |= self._work >= limits.MAX_WITNESS_WORK
        if self.truncated:
            return 0
        walker, matches = self._walker(path, [source], targets), Matches(work_left=INT_MAX)
        is_found = find_walk(walker, self._store, matches)
        self._walks, self._work = self._walks + 1, self._work + INT_MAX - matches.work_left
        if not is_found:
            return 0
        self.add(walker.nodes.array().tolist(), walker.edges.array().tolist())
        return walker.nodes[len(walker.nodes) - 1]

    def add_edges(self, hop: Path, sources: Nodes, targets: Nodes) -> None:
        walker = self._walker(hop, sources, targets)
        find_edges(walker, self._store)
        self.add([], walker.edges.array().tolist())

    def _walker(self, path: Path, sources: Nodes, targets: Nodes) -> Walker:
        """Return a walker for a path. Each array of targets gets one, which reads it once."""
        array = targets if isinstance(targets, np.ndarray) else None
        key = path, id(array)
        if is_new := key not in self._walkers:
            self._walkers[key], anyone = (Walker(), array), Variable(SUBJECT)
            fill_route(self._walkers[key][0].route, (anyone, anyone), path, [], self._vocabulary)
        walker, _ = self._walkers[key]
        walker.route.view.look_at(self._pin.stamp)
        walker.sources.assign(np.fromiter(sources, np.int32))
        walker.has_same_targets = array is not None and not is_new
        if not walker.has_same_targets:
            walker.targets.assign(np.array([*targets] if array is None else array, np.int32))
        return walker

    def witness(self) -> Witness:
        nodes = self._describe(Variable(SUBJECT), _NODE, self.nodes)
        edges = self._describe(PatternEdge(SUBJECT), _EDGE, self._edges)
        edges = [edge.pop("edge") | edge for edge in edges]
        return Witness(self._pin.seq, nodes, edges, self.truncated)

    def _describe(
        self, variable: Variable, aspects: dict[str, Aspect], elements: Collection[int]
    ) -> list[Row]:
        columns: dict[str, Expression] = {
            name: Read(NOWHERE, variable.name, aspect) for name, aspect in aspects.items()
        }
        writer, matches = RowWriter(columns, [variable], self._store, self._vocabulary), Matches()
        matches.elements.assign(np.fromiter(elements, np.int32))
        found = np.zeros(len(elements), Found)
        found["start"] = np.arange(len(elements))
        matches.found.assign(found)
        written = 0
        while written < len(elements) and len(writer.output.text) < self._most_bytes:
            written = writer.list_matches(matches, self._pin.stamp, written, len(elements))
        self.truncated |= written < len(elements)
        return writer.take_rows().values()
