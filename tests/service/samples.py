"""Queries and events that several test modules use."""

import json
from collections import Counter
from collections.abc import Iterable

import httpx

from tests.naive.subgraph import bag
from tests.support.server import Json

__all__ = ["EDGES", "TWO_HOPS", "bag", "edge", "fan", "net", "problem"]

EDGES = "MATCH (a)-->(b)"
TWO_HOPS = "MATCH (a)-->(b)-->(c)"


def edge(src: object, dst: object, **fields: object) -> Json:
    return {"src": src, "dst": dst, **fields}


def fan(count: int, padding: int = 0) -> list[Json]:
    """Edges out of "hub". One edge into it then makes `count` two-hop rows in a single step."""
    return [edge("hub", f"{number}{'.' * padding}") for number in range(count)]


def net(changes: Iterable[Json]) -> dict[tuple[int, str], int]:
    """Changes in a form that does not depend on their order within a step."""
    totals = Counter()
    for change in changes:
        totals[change["seq"], json.dumps(change["row"], sort_keys=True)] += change["diff"]
    return dict(totals)


def problem(response: httpx.Response, status: int, code: str) -> Json:
    """Check that a response is this problem document, and return it."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert (document["status"], document["code"]) == (status, code)
    assert document["title"]
    assert document["detail"]
    return document
