"""Paths, components and keyword search, straight from their definitions."""

from dataclasses import dataclass, field

from tests.naive.expressions import text_of, value_of
from tests.naive.simulation import path_pairs, path_text, repeated
from tests.naive.subgraph import bag


def arrows(graph, types):
    return {(e.src, e.dst) for e in graph.edges.values() if not types or e.type in types}


def call_text(name, **options):
    given = {key: value for key, value in options.items() if value not in (None, [])}
    listed = ", ".join(f"{key}: ${key}" for key in given)
    return {"query": f"CALL {name}({{{listed}}})", "params": given}


@dataclass
class PathQuery:
    path: tuple
    ends: tuple = ("a", "b")
    labels: dict = field(default_factory=dict)
    conditions: dict = field(default_factory=dict)
    columns: tuple = (("variable", "a"), ("variable", "b"))
    semantics: str = "distinct_edges"

    def definition(self):
        source, target = (
            f"({end}{':' + self.labels[end] if end in self.labels else ''})" for end in self.ends
        )
        where = " AND ".join(map(text_of, self.conditions.values())) or "true"
        items = ", ".join(f"{text_of(each)} AS c{at}" for at, each in enumerate(self.columns))
        query = f"MATCH {source}-/ {path_text(self.path)} /->{target} WHERE {where} RETURN {items}"
        return {"query": query, "semantics": self.semantics}

    def _matches(self, graph):
        for pair in path_pairs(self.path, graph):
            match = dict(zip(self.ends, map(graph.nodes.get, pair), strict=True))
            if len(match) == 1 and pair[0] != pair[1]:
                continue
            if len(match) == 2 and pair[0] == pair[1] and self.semantics == "isomorphism":
                continue
            if all(label in match[end].labels for end, label in self.labels.items()) and all(
                value_of(condition, match) is True for condition in self.conditions.values()
            ):
                yield match

    def rows(self, graph):
        return bag(
            {f"c{at}": value_of(each, match) for at, each in enumerate(self.columns)}
            for match in self._matches(graph)
        )


def stable_hash(id):
    mixed = 0xCBF29CE484222325
    for byte in id.encode():
        mixed = (mixed ^ byte) * 0x100000001B3 % 2**64
    mixed = (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93 % 2**64
    return mixed ^ mixed >> 32


@dataclass
class Components:
    types: list = field(default_factory=list)
    min_size: int = 2

    def definition(self):
        return call_text("scc", types=self.types, min_size=self.min_size)

    def rows(self, graph):
        reaches = repeated(arrows(graph, self.types), 0, None, graph.nodes)
        components = {
            node: [other for other in graph.nodes if {(node, other), (other, node)} <= reaches]
            for node in graph.nodes
        }
        return bag(
            {"node": node, "component": min(members, key=stable_hash)}
            for node, members in components.items()
            if len(members) >= self.min_size
        )


@dataclass
class KeywordSearch:
    keywords: list
    bound: int
    paths: bool = False
    property: str | None = None
    types: list = field(default_factory=list)

    def definition(self):
        return call_text("keyword_search", **vars(self))

    def _paths_to(self, keyword, graph):
        """Of a node's shortest paths, the least as a list takes the smallest id at each tie."""
        paths = {
            id: [id]
            for id, node in graph.nodes.items()
            if (
                node.props.get(self.property) == keyword
                if self.property
                else keyword in node.labels
            )
        }
        for _ in range(self.bound):
            longer = [[src, *paths[dst]] for src, dst in arrows(graph, self.types) if dst in paths]
            paths = {path[0]: path for path in sorted(longer, reverse=True)} | paths
        return paths

    def rows(self, graph):
        found = [self._paths_to(keyword, graph) for keyword in self.keywords]
        return bag(
            {"root": root, "distances": [len(paths[root]) - 1 for paths in found]}
            | ({"paths": [paths[root] for paths in found]} if self.paths else {})
            for root in graph.nodes
            if all(root in paths for paths in found)
        )
