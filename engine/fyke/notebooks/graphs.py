"""Turn a NetworkX graph into events, without importing NetworkX."""

import json
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

from fyke.errors import EventError
from fyke.notebooks.conversion import Converter, Event, Events, TimeUnit, named_fields

_FIELDS = ("labels", "id", "type", "ts")


def is_graph(value: object) -> bool:
    return hasattr(type(value), "is_multigraph")


def from_networkx(
    graph: Any,
    fields: Mapping[str, Any] | None = None,
    *,
    type: str | None = None,
    label: str | None = None,
    props: Collection[Any] | None = None,
    time_unit: TimeUnit = "ms",
) -> Events:
    """An event for each node, then one for each edge. `fields` names the attributes.

    An attribute with a field's name needs no entry. The others become properties, or only `props`.
    `type` is for the edges that have none, and `label` is for every node. An undirected edge is
    stored once, so match it without an arrow.
    """
    if not is_graph(graph):
        raise TypeError(f"expected a NetworkX graph, not a {graph.__class__.__name__}")
    named = named_fields(fields, _FIELDS)
    _check_attributes(graph, fields or {}, props or ())
    node_fields = {"labels": named.pop("labels")} if "labels" in named else {}
    of_nodes, of_edges = (Converter(chosen, props, time_unit) for chosen in (node_fields, named))

    def events() -> Iterator[Event]:
        ids = _ids(graph)
        for node, attributes in graph.nodes(data=True):
            event = of_nodes.event(attributes, partial("node {!r}, attribute".format, node))
            if label is not None:
                event.setdefault("labels", []).append(label)
            yield {"node": ids[node], **event}
        keys = {"keys": True} if graph.is_multigraph() else {}
        for src, dst, *key, attributes in graph.edges(data=True, **keys):
            event = of_edges.event(attributes, partial("edge {!r}, attribute".format, (src, dst)))
            if key:  # A multigraph's key is unique only among the edges between two nodes.
                event.setdefault("id", json.dumps([ids[src], ids[dst], str(*key)]))
            if type is not None:
                event.setdefault("type", type)
            yield {"src": ids[src], "dst": ids[dst], **event}

    return Events(events)


def _ids(graph: Any) -> dict[Any, str]:
    nodes: dict[str, Any] = {}
    for node in graph:
        if (other := nodes.setdefault(str(node), node)) is not node:
            raise EventError(f"the nodes {other!r} and {node!r} would both have the id '{node}'")
    return {node: text for text, node in nodes.items()}


def _check_attributes(graph: Any, fields: Mapping[str, Any], props: Collection[Any]) -> None:
    """Refuse a name that no element has, or a misspelling would silently match nothing."""

    def held_by(kind: str, name: Any) -> bool:
        elements = graph.nodes(data=True) if kind == "node" else graph.edges(data=True)
        return any(name in element[-1] for element in elements)

    for field, name in fields.items():
        kind = "node" if field == "labels" else "edge"
        if not held_by(kind, name):
            raise EventError(f"no {kind} has the attribute {name!r}")
    for name in props:
        if not (held_by("node", name) or held_by("edge", name)):
            raise EventError(f"no node or edge has the attribute {name!r}")
