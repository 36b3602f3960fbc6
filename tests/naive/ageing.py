"""Windows and retention, straight from their definitions. Spans are milliseconds by edge type."""

import copy
from dataclasses import dataclass

from tests.naive.graph import Graph


def texts(spans):
    return {kind: f"{span}ms" for kind, span in spans.items()}


def young_edges(graph, spans):
    def is_young(edge):
        span = spans.get(edge.type, spans.get("*"))
        return span is None or edge.ts is None or edge.ts > graph.clock - span

    return {key: edge for key, edge in graph.edges.items() if is_young(edge)}


def within(graph, window):
    """The graph as a query with this window sees it."""
    seen = copy.copy(graph)
    seen.edges = young_edges(graph, window)
    return seen


@dataclass
class Windowed:
    query: object
    window: dict

    def definition(self):
        return self.query.definition() | {"window": texts(self.window)}

    def rows(self, graph):
        return self.query.rows(within(graph, self.window))


class RetainingGraph(Graph):
    def __init__(self, retention):
        super().__init__()
        self._retention = retention

    def move_clock(self, event, accepted):
        super().move_clock(event, accepted)
        self.edges = young_edges(self, self._retention)

    def _edge(self, op, event):
        super()._edge(op, event)
        self.edges = young_edges(self, self._retention)
