"""The simulations, straight from their definitions, with a path as the set of pairs that it joins.

A path is a nested tuple: ("hop", type or None, forward), ("visit", label), ("chain", ...),
("choice", ...) or ("repeat", path, least, most).
"""

from dataclasses import dataclass, field

from tests.naive.expressions import text_of, value_of
from tests.naive.subgraph import bag


def path_text(path):
    match path:
        case ("hop", kind, forward):
            return ("" if forward else "<") + (f":{kind}" if kind else "-")
        case ("visit", label):
            return f"(:{label})"
        case ("chain" | "choice" as kind, *parts):
            return f"[{(' ' if kind == 'chain' else ' | ').join(map(path_text, parts))}]"
        case ("repeat", part, least, most):
            usual = {(0, None): "*", (1, None): "+", (0, 1): "?"}
            sign = usual.get((least, most), f"*{least}..{'' if most is None else most}")
            return f"[{path_text(part)}]{sign}"


def joined(left, right):
    onward = {}
    for middle, end in right:
        onward.setdefault(middle, []).append(end)
    return {(start, end) for start, middle in left for end in onward.get(middle, [])}


def repeated(step, least, most, nodes):
    pairs = {(node, node) for node in nodes}
    for _ in range(least):
        pairs = joined(pairs, step)
    for _ in range(len(nodes) if most is None else most - least):
        pairs = pairs | joined(pairs, step)
    return pairs


def path_pairs(path, graph):
    match path:
        case ("hop", kind, forward):
            pairs = {(e.src, e.dst) for e in graph.edges.values() if kind in (None, e.type)}
            return pairs if forward else {(dst, src) for src, dst in pairs}
        case ("visit", label):
            return {(id, id) for id, node in graph.nodes.items() if label in node.labels}
        case ("chain", first, second):
            return joined(path_pairs(first, graph), path_pairs(second, graph))
        case ("choice", first, second):
            return path_pairs(first, graph) | path_pairs(second, graph)
        case ("repeat", part, least, most):
            return repeated(path_pairs(part, graph), least, most, graph.nodes)


def distances(start, pairs):
    hops, queue = {start: 0}, [start]
    for node in queue:
        for near, far in [*pairs, *((dst, src) for src, dst in pairs)]:
            if near == node and far not in hops:
                hops[far] = hops[node] + 1
                queue.append(far)
    return hops


@dataclass
class Edge:
    src: str
    dst: str
    directed: bool = True
    types: tuple = ()
    hops: tuple = (1, 1)
    path: tuple | None = None
    condition: tuple | None = None  # On a single hop, about the variable "e".

    def text(self, name):
        if self.path:
            return f"({self.src})-/ {path_text(self.path)} /->({self.dst})"
        least, most = self.hops
        hops = "" if self.hops == (1, 1) else f"*{least}..{'' if most is None else most}"
        inside = (
            (name if self.condition else "") + (":" if self.types else "") + "|".join(self.types)
        )
        return f"({self.src})-[{inside}{hops}]-{'>' if self.directed else ''}({self.dst})"

    def pairs(self, graph):
        if self.path:
            return path_pairs(self.path, graph)
        step = {
            (edge.src, edge.dst)
            for edge in graph.edges.values()
            if not self.types or edge.type in self.types
            if not self.condition or value_of(self.condition, {"e": edge}) is True
        }
        step |= set() if self.directed else {(dst, src) for src, dst in step}
        return repeated(step, *self.hops, graph.nodes)


@dataclass
class Simulation:
    nodes: dict  # From a name to the labels of which it needs one, or to none.
    edges: list
    semantics: str
    returned: list
    index: str = "auto"
    result_graph: bool = False
    conditions: dict = field(default_factory=dict)

    def definition(self):
        parts = [
            f"({name}{':' if labels else ''}{'|'.join(labels)})"
            for name, labels in self.nodes.items()
        ]
        parts += [edge.text(f"e{at}") for at, edge in enumerate(self.edges)]
        tests = [text_of(condition) for condition in self.conditions.values()]
        tests += [
            text_of(edge.condition).replace("e.", f"e{at}.")
            for at, edge in enumerate(self.edges)
            if edge.condition
        ]
        where = " AND ".join(tests) or "true"
        query = f"MATCH {', '.join(parts)} WHERE {where} RETURN {', '.join(self.returned)}"
        fields = {
            "semantics": self.semantics,
            "index": self.index,
            "result_graph": self.result_graph,
        }
        return {"query": query, **fields}

    def maximum(self, graph, among, pairs):
        """The maximum simulation among some nodes, or nothing unless every pattern node has one."""
        held = {
            name: {
                id
                for id in among
                if not labels or graph.nodes[id].labels & set(labels)
                if value_of(self.conditions.get(name, ("constant", True)), {name: graph.nodes[id]})
                is True
            }
            for name, labels in self.nodes.items()
        }
        size = None
        while size != (size := sum(map(len, held.values()))):
            for edge, joins in zip(self.edges, pairs, strict=True):
                held[edge.src] &= {src for src, dst in joins if dst in held[edge.dst]}
                if self.semantics != "simulation" or not edge.directed:
                    held[edge.dst] &= {dst for src, dst in joins if src in held[edge.src]}
        return held if all(held.values()) else {name: set() for name in held}

    def _match_graph(self, held, pairs):
        return [
            (number, src, dst)
            for number, (edge, joins) in enumerate(zip(self.edges, pairs, strict=True))
            for src, dst in joins
            if src in held[edge.src] and dst in held[edge.dst]
        ]

    def rows(self, graph):
        pairs = [edge.pairs(graph) for edge in self.edges]
        if self.semantics == "strong_simulation":
            return bag(
                {
                    name: sorted(id for role, id in subgraph if role == name)
                    for name in self.returned
                }
                for subgraph in self._perfect_subgraphs(graph, pairs)
            )
        held = self.maximum(graph, graph.nodes, pairs)
        if self.result_graph:
            edges = self._match_graph(held, pairs)
            return bag({"edge": number, "src": src, "dst": dst} for number, src, dst in edges)
        return bag({"var": name, "node": id} for name in self.returned for id in held[name])

    def _perfect_subgraphs(self, graph, pairs):
        shape = [(edge.src, edge.dst) for edge in self.edges]
        radius = max(max(distances(name, shape).values()) for name in self.nodes)
        every_edge, found = {(edge.src, edge.dst) for edge in graph.edges.values()}, set()
        for centre in graph.nodes:
            ball = {id for id, hops in distances(centre, every_edge).items() if hops <= radius}
            held = self.maximum(graph, ball, pairs)
            if any(centre in ids for ids in held.values()):
                part = distances(
                    centre, {(src, dst) for _, src, dst in self._match_graph(held, pairs)}
                )
                found.add(frozenset((name, id) for name in held for id in held[name] if id in part))
        return found
