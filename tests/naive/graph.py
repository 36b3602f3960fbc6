"""The graph, straight from the definition of the events: two dictionaries."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Node:
    id: str
    labels: frozenset = frozenset()
    props: dict = field(default_factory=dict)
    written: bool = False


@dataclass
class Edge:
    src: str
    type: str
    dst: str
    id: str | None
    ts: int | None
    props: dict


def merged(old, new):
    return {key: value for key, value in (old | (new or {})).items() if value is not None}


class Graph:
    def __init__(self):
        self.nodes, self.edges = {}, {}
        self.clock, self.absent_deletes = None, 0

    def step(self, event):
        for part in [event, *event.get("events", [])]:
            if "ts" in part:
                self.clock = max(part["ts"], part["ts"] if self.clock is None else self.clock)
            op = part.get("op", "insert")
            if op not in ("batch", "tick"):
                (self._node if "node" in part else self._edge)(op, part)
        ends = {end for edge in self.edges.values() for end in (edge.src, edge.dst)}
        self.nodes = {id: node for id, node in self.nodes.items() if node.written or id in ends}

    def _node(self, op, event):
        id = str(event["node"])
        if op == "delete":
            self.absent_deletes += self.nodes.pop(id, None) is None
            self.edges = {key: e for key, e in self.edges.items() if id not in (e.src, e.dst)}
            return
        if op == "remove":
            self.absent_deletes += id not in self.nodes
            if old := self.nodes.get(id):
                labels = old.labels - set(event.get("labels", []))
                props = merged(old.props, dict.fromkeys(event.get("props", {})))
                self.nodes[id] = Node(id, labels, props, old.written and bool(labels or props))
            return
        old = Node(id) if op == "insert" else self.nodes.get(id, Node(id))
        labels = frozenset(event.get("labels", old.labels))
        labels |= old.labels if op == "merge" else set()
        self.nodes[id] = Node(id, labels, merged(old.props, event.get("props")), written=True)

    def _edge(self, op, event):
        kind = event.get("type", "EDGE")
        src, dst, id = (str(event[key]) if key in event else None for key in ("src", "dst", "id"))
        identity = (kind, id) if id is not None else (src, kind, dst)
        if op == "delete":
            self.absent_deletes += self.edges.pop(identity, None) is None
            return
        old = self.edges.get(identity) if op == "update" else None
        if src is None:
            if old is None:
                return
            src, dst = old.src, old.dst
        ts = event.get("ts", old.ts if old else None)
        props = merged(old.props if old else {}, event.get("props"))
        self.edges[identity] = Edge(src, kind, dst, id, ts, props)
        for end, labels in ((src, "src_labels"), (dst, "dst_labels")):
            self.nodes.setdefault(end, Node(end)).labels |= frozenset(event.get(labels, []))

    def counts(self):
        return {
            "clock": self.clock,
            "nodes": len(self.nodes),
            "edges": len(self.edges),
            "labels": Counter(label for node in self.nodes.values() for label in node.labels),
            "types": Counter(edge.type for edge in self.edges.values()),
            "absent_deletes": self.absent_deletes,
        }
