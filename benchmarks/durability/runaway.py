"""How long a cheap query's change waits behind a step in which another query never finishes."""

import tempfile
import time
from pathlib import Path

from benchmarks.checks import check
from fyke_server.config.settings import Settings
from tests.support.server import serving

_HOPS = "-->()" * 8
RUNAWAYS = {
    "a search that finds nothing": f"MATCH (a)-[:GO]->(){_HOPS}-->(z) WHERE size(a.id + z.id) > 99",
    "a flood of matches": f"MATCH (a)-[:GO]->(){_HOPS}-->(z)",
}


def report() -> None:
    seconds = Settings.max_step_seconds
    print(f"A cheap query's delay beside a runaway (target: about the budget of {seconds:g} s)")
    with tempfile.TemporaryDirectory() as data, serving(Path(data)) as server:
        server.send(*({"src": a, "dst": b} for a in range(60) for b in range(60) if a != b))
        server.register("cheap", "MATCH (a)-[:GO]->(b)")
        for name, query in RUNAWAYS.items():
            server.register("runaway", query)
            with server.subscribe("cheap", "after=now") as subscriber:
                began, event = time.perf_counter(), {"src": "x", "dst": 0, "type": "GO"}
                changes = subscriber.changes(through=server.send(event))
                delay = time.perf_counter() - began
            check("the number of changes", len(changes), 1)
            reason = server.call("GET", "/v1/queries/runaway")["reason"]
            print(f"  {name:28} {delay:5.2f} s: {reason}", flush=True)
            server.call("DELETE", "/v1/queries/runaway")
            server.send(event | {"op": "delete"})
