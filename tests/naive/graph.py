"""The graph, straight from the definition of the events: two dictionaries."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace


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
    generated: bool = field(default=False, compare=False, repr=False)
    # Its key in `Graph.edges`, which tells it from an equal edge.
    key: object = field(default=None, compare=False, repr=False)


def merged(old, new):
    return {key: value for key, value in sorted((old | (new or {})).items()) if value is not None}


class Graph:
    def __init__(self):
        self.nodes, self.edges = {}, {}
        self.clock, self.absent_deletes = None, 0
        self.replaced_properties = self.several_edges = 0
        self._added = 0

    def move_clock(self, event, accepted):
        times = [
            part["ts"] if part.get("op") == "tick" else min(part["ts"], accepted)
            for part in [event, *event.get("events", [])]
            if "ts" in part
        ]
        self.clock = max([*times, *([] if self.clock is None else [self.clock])], default=None)

    def step(self, event, accepted=math.inf):
        self.move_clock(event, accepted)
        for part in [event, *event.get("events", [])]:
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
        old = Node(id) if op in ("insert", "replace") else self.nodes.get(id, Node(id))
        labels = frozenset(event.get("labels", old.labels))
        labels |= old.labels if op == "merge" else set()
        self.nodes[id] = Node(id, labels, merged(old.props, event.get("props")), written=True)

    def _meant(self, op, event, new):
        if new.id is not None:
            return [edge for edge in self.edges.values() if edge.key == (new.type, new.id)]
        return [
            edge
            for edge in self.edges.values()
            if (edge.src, edge.type, edge.dst) == (new.src, new.type, new.dst)
            and (edge.id is None or edge.generated)
            and (op != "insert" or (edge.ts is None and "ts" not in event))
        ]

    def _edge(self, op, event):
        src, dst, id, generated = (
            str(event[key]) if key in event else None
            for key in ("src", "dst", "id", "generated_id")
        )
        self._added += 1
        id = id if generated is None else generated
        kind, props = event.get("type", "EDGE"), merged({}, event.get("props"))
        key = (src, kind, dst, self._added) if id is None else (kind, id)
        new = Edge(src, kind, dst, id, event.get("ts"), props, generated is not None, key)
        meant = self._meant(op, event, new)
        self.several_edges += op in ("update", "delete") and len(meant) > 1
        self.replaced_properties += op == "insert" and id is None and any(e.props for e in meant)
        for edge in meant:
            del self.edges[edge.key]
        if op == "delete":
            self.absent_deletes += not meant
            return
        if src is None:
            if not meant:
                return
            src, dst = meant[0].src, meant[0].dst
        if op != "update" or not meant:
            self.edges[key] = new
        for edge in meant if op == "update" else []:
            ts, props = event.get("ts", edge.ts), merged(edge.props, event.get("props"))
            self.edges[edge.key] = replace(edge, src=src, dst=dst, ts=ts, props=props)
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
