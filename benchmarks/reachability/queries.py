"""The queries of the reachability benchmarks."""

import random

from benchmarks.graphs import Workload

KINDS = ["paths", "components", "keywords"]
SOURCES = 3

PATHS = {
    "one type": "(a)-/ :R+ /->(reached:B)",
    "alternating": "(a)-/ :R [:S :R]* :S? /->(reached)",
    "both ways": "(a)-/ [:R | <:S]*1..2 (:A|B|C|D) :S+ /->(reached:B)",
}
CALLS = {
    "components": {"every type": "scc()", "one type": "scc({types: ['R']})"},
    "keywords": {
        "3 labels, bound 2": "keyword_search({keywords: ['A', 'B', 'C'], bound: 2})",
        "3 rare words, bound 4, paths": (
            "keyword_search({keywords: [1, 2, 3], property: 'word', bound: 4, paths: true})"
        ),
        "5 rare words, bound 3": (
            "keyword_search({keywords: [4, 5, 6, 7, 8], property: 'word', bound: 3})"
        ),
    },
}


def definitions(workload: Workload, kind: str) -> dict[str, dict]:
    if kind != "paths":
        return {name: {"query": f"CALL {call}"} for name, call in CALLS[kind].items()}
    # The sources of edges are drawn by degree, so as a rule they reach the giant component.
    sources = [str(edge[0]) for edge in random.Random(1).sample(workload.edges, SOURCES)]
    return {
        name: {
            "query": f"MATCH {pattern} WHERE id(a) IN $sources RETURN a, reached",
            "params": {"sources": sources},
        }
        for name, pattern in PATHS.items()
    }
