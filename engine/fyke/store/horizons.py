"""Set up the horizons that `ageing` moves: one for each length of a window or a retention."""

from collections.abc import Mapping

import numpy as np

from fyke.events import NO_TIME
from fyke.native.heap import Ranked
from fyke.store.model import Horizon, Store


def set_horizons(store: Store, topics_by_span: Mapping[int, int]) -> None:
    """Watch these spans from the current clock on. Each logs the lapses of its topics."""
    spans = sorted(topics_by_span)
    if spans != store.horizons.array()["span"].tolist():
        store.horizons.clear()
        for span in spans:
            store.horizons.push(Horizon(span=span))
        index_times(store)
    for number, span in enumerate(spans):
        store.horizons[number].topics = topics_by_span[span]


def index_times(store: Store) -> None:
    """List afresh the edges that some horizon has yet to pass."""
    store.timeline.free()
    store.late.free()
    if not store.horizons:
        return
    cutoffs = [max(NO_TIME, store.clock - span) for span in store.horizons.array()["span"].tolist()]
    times = store.times.array() ^ NO_TIME
    versions = store.edges.array()[: len(times)]
    edges = np.flatnonzero(
        (versions["type"] != 0) & (versions["died"] == 0) & (times > cutoffs[-1])
    )
    timeline = np.empty(len(edges), Ranked)
    timeline["item"] = edges[np.argsort(times[edges], kind="stable")]
    timeline["key"] = times[timeline["item"]]
    store.timeline.assign(timeline)
    for number, last in enumerate(cutoffs):
        store.horizons[number].cursor = int(timeline["key"].searchsorted(last, side="right"))
