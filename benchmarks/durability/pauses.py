"""The longest that a request of 1,000 events waits, while a large graph is saved or queried.

One client posts without a break. Its requests add new edges and delete the oldest, in turn.
"""

import gc
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from benchmarks import payments, posting
from tests.support.server import Server, eventually

REGISTRATIONS = {
    "a pattern": {"query": payments.ROUND_TRIPS},
    "a pattern, index dcs": {"query": payments.ROUND_TRIPS, "index": "dcs"},
    "a pattern with a window": {"query": payments.ROUND_TRIPS, "window": "1h"},
    "an aggregate": {"query": "MATCH (a)-[t:PAID]->() WHERE t.amount > 9000 RETURN a, count(*)"},
    "a path": {"query": "MATCH (a {id: 'a1'})-/ :PAID*1..3 /->(b)"},
    "a simulation": {"query": "MATCH (a)-[t:PAID]->(b) WHERE t.amount > 9990"}
    | {"semantics": "dual_simulation"},
    "a bounded simulation": {
        "query": "MATCH (a)-[*1..2]->(b {id: 'a1'})",
        "semantics": "simulation",
    },
    "components": {"query": "CALL scc({types: ['PAID']})"},
    "keywords": {"query": "CALL keyword_search({keywords: ['A'], bound: 2})"},
}
_SIZE = 1000
_AFTERMATH_SECONDS = 1  # The log that a pin held back is compacted after the work itself.


def _stream(loaded: Sequence[bytes], nodes: int, edges: int) -> Iterator[bytes]:
    new = payments.bodies(10 * edges, _SIZE, nodes, first=edges)
    for body in itertools.cycle(loaded):
        lines = payments.as_deletions(body).splitlines(keepends=True)
        for first in range(0, len(lines), _SIZE):
            yield next(new)
            yield b"".join(lines[first : first + _SIZE])


def report(server: Server, loaded: Sequence[bytes], nodes: int, edges: int) -> None:
    waits: list[float] = []
    is_over = threading.Event()

    def keep_posting() -> None:
        with posting.connected(server.port) as connection:
            for body in _stream(loaded, nodes, edges):
                began = time.perf_counter()
                posting.post(connection, body)
                waits.append(time.perf_counter() - began)
                if is_over.is_set():
                    return

    def measure(name: str, work: Callable[..., object], *arguments: object) -> None:
        first, began = len(waits), time.perf_counter()
        work(*arguments)
        seconds = time.perf_counter() - began
        time.sleep(_AFTERMATH_SECONDS)
        ordered = sorted(waits[first:])
        print(
            f"  {name:25} {seconds:5.1f} s: {1000 * ordered[-1]:5.0f} ms "
            f"(median {1000 * ordered[len(ordered) // 2]:.1f} of {len(ordered):,})",
            flush=True,
        )

    def is_saving() -> bool:
        return server.status()["storage"]["is_saving"]

    print("The longest request, during this work of so many seconds (target: under 100 ms)")
    gc.disable()
    with ThreadPoolExecutor() as pool:
        client = pool.submit(keep_posting)
        try:
            measure("nothing", time.sleep, 3)
            eventually(is_saving, 300)
            measure("a snapshot", eventually, lambda: not is_saving(), 300)
            for name, definition in REGISTRATIONS.items():
                measure(name, server.call, "PUT", "/v1/queries/q", definition)
                server.call("DELETE", "/v1/queries/q")
        finally:
            is_over.set()
            gc.enable()
        client.result()
