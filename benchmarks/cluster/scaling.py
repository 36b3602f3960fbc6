"""Queries that search much and find little, on one member and on two, with one thread each."""

import itertools
import random
import statistics
import time
from collections import Counter
from contextlib import ExitStack

from benchmarks.checks import check
from benchmarks.cluster.members import cluster_of
from fyke import Engine, EventBatch
from tests.support.broker import Kafka
from tests.support.server import Json

NODES, EDGES, UPDATES, REQUEST = 2000, 60_000, 4000, 100
# Each has other types, so that none shares its search with another.
QUERIES = {
    f"ring-{''.join(types)}": "MATCH (a)-[u:{}]->(b)-[v:{}]->(c)-[w:{}]->(d)-[x:{}]->(e)-[y:A]->(a)"
    " WHERE u.w + v.w + w.w + x.w + y.w < 100 RETURN a".format(*types)
    for types in itertools.product("ABC", repeat=4)
}


def edges(count: int, seed: int) -> list[Json]:
    rng = random.Random(seed)
    return [
        {"src": src, "dst": dst, "type": rng.choice("ABC"), "props": {"w": rng.randrange(100)}}
        for src, dst in (rng.sample(range(NODES), 2) for _ in range(count))
    ]


def report(kafka: Kafka, rounds: int) -> None:
    graph, updates, engine = edges(EDGES, 1), edges(UPDATES, 2), Engine()
    engine.apply(graph)
    for name, query in QUERIES.items():
        engine.register(name, query)
    expected = {
        n: counts.positive for n, counts in engine.tally(EventBatch.from_objects(updates)).items()
    }
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for _, members in itertools.product(range(rounds), seconds):
        with cluster_of(kafka, members) as cluster:
            first = cluster.members[0]
            first.send(*graph)
            for name, query in QUERIES.items():
                first.register(name, query)
            owners = {name: cluster.owner(cluster.shard_of(name)) for name in QUERIES}
            with ExitStack() as stack:
                # One subscriber on each member tells when that member has taken the last step.
                watched = {owner: name for name, owner in owners.items()}.items()
                subscribers = [stack.enter_context(m.subscribe(n, "after=now")) for m, n in watched]
                began = time.perf_counter()
                for start in range(0, UPDATES, REQUEST):
                    last = first.send(*updates[start : start + REQUEST])
                for subscriber in subscribers:
                    subscriber.changes(through=last)
                seconds[members].append(time.perf_counter() - began)
            listed = first.call("GET", "/v1/queries")["queries"]
            check("the rows added", {query["name"]: query["added"] for query in listed}, expected)
            shares = sorted(Counter(owners.values()).values())
    one, two = map(statistics.median, seconds.values())
    print(f"{len(QUERIES)} queries, {UPDATES:,} updates; medians of {rounds} rounds")
    print(f"  one member   {one:5.1f} s")
    print(f"  two members  {two:5.1f} s: {one / two:.2f}x (target: 1.6x), with {shares} queries")
