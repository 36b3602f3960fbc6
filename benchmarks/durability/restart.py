"""From `kill -9` to ready, against loading the same events. Then the pauses, on that graph."""

import statistics
import tempfile
import time
from pathlib import Path

from benchmarks import payments, posting
from benchmarks.checks import check
from benchmarks.durability import pauses
from fyke import Engine
from tests.support.server import Server, eventually, serving

_REQUEST_EVENTS, _CONNECTIONS = 10_000, 4  # What loads a server fastest.


def report(edges: int, rounds: int) -> None:
    nodes = edges // payments.EDGES_PER_NODE
    requests = list(payments.bodies(edges, _REQUEST_EVENTS, nodes))
    engine = Engine()
    library, expected = payments.apply_all(engine, requests), engine.statistics().edges
    del engine
    with tempfile.TemporaryDirectory() as data:
        began = time.perf_counter()
        with serving(Path(data)) as server:
            empty = time.perf_counter() - began
            loading = empty + posting.seconds_to_post(server.port, requests, _CONNECTIONS)
            at_once = _restart(server, expected)
            time.sleep(3)  # A quiet server saves a snapshot.
            eventually(lambda: not server.status()["storage"]["is_saving"])
            rested = statistics.median(_restart(server, expected) for _ in range(rounds))
            size = sum(path.stat().st_size for path in Path(data).iterdir())
            print(f"Restart at {expected:,} edges; the folder has {size / expected:.0f} B an edge")
            print(f"  an empty server's start     {empty:5.1f} s")
            print(f"  that, and loading it        {loading:5.1f} s")
            print(f"  loading the library alone   {library:5.1f} s")
            for name, restart in [("killed as the load ends", at_once), ("killed at rest", rested)]:
                print(
                    f"  {name:27} {restart:5.1f} s: {loading / restart:.1f}x (target: 5x); "
                    f"less both starts, {(loading - empty) / (restart - empty):.1f}x",
                    flush=True,
                )
            pauses.report(server, requests, nodes, edges)


def _restart(server: Server, edges: int) -> float:
    server.kill()
    began = time.perf_counter()
    server.start()
    seconds = time.perf_counter() - began
    check("the number of edges", server.status()["edges"], edges)
    return seconds
