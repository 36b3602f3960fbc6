"""The memory of a whole process that holds a large graph, for each edge.

    python -m benchmarks.memory [--edges N] [--nodes N] [--times]

Sources are uniform and targets follow a power law, so there are hubs. Nothing is subtracted: the
figure is the process's peak resident memory, with Python, numba and the batch being decoded.
"""

import time

import click
import numpy as np

from benchmarks.metered import peak_bytes
from fyke import Engine, EventBatch

EDGES_PER_CALL = 20_000
TIME_MS = 1_700_000_000_000


def load(edges: int, nodes: int, times: bool) -> tuple[Engine, float]:
    """An engine that holds the graph, and the seconds that it took to decode and apply."""
    rng, engine, seconds = np.random.default_rng(1), Engine(), 0.0
    # A random pair may repeat, and then replaces its edge, so go on until there are enough.
    while (held := engine.statistics().edges) < edges:
        count = min(EDGES_PER_CALL, edges - held)
        sources = rng.integers(nodes, size=count).tolist()
        targets = (nodes * rng.random(count) ** 3).astype(np.int64).tolist()
        line = b'{"src":"n%d","dst":"n%d"' + (b',"ts":%d}' % TIME_MS if times else b"}")
        body = b"\n".join(map(line.__mod__, zip(sources, targets, strict=True)))
        began = time.perf_counter()
        engine.apply(EventBatch.from_json(body))
        seconds += time.perf_counter() - began
    return engine, seconds


@click.command()
@click.option("--edges", default=10_000_000, show_default=True)
@click.option("--nodes", default=1_000_000, show_default=True)
@click.option("--times", is_flag=True, help="Give every edge a ts.")
def main(edges: int, nodes: int, times: bool) -> None:
    engine, seconds = load(edges, nodes, times)
    peak = peak_bytes()

    # The check comes after the measurement, since its index is no part of the store.
    held = engine.statistics()
    engine.register("edges", "MATCH (a)-->(b)")
    if not engine.count("edges") == held.edges == edges:
        raise click.ClickException(f"a query finds {engine.count('edges')} edges, not {edges}")
    print(
        f"{edges:,} edges and {held.nodes:,} nodes, loaded at {engine.seq / seconds:,.0f} a second"
    )
    print(f"whole process, peak: {peak / edges:.1f} bytes an edge ({peak >> 20} MiB)")
    print(f"the store's arrays: {held.memory_bytes / edges:.1f} bytes an edge")


if __name__ == "__main__":
    main()
