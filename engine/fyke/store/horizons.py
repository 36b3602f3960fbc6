"""Set up the horizons that `ageing` moves: one for each length of a window or a retention.

Cost: one pass over the edges' times, with no sorting, since a stream waits meanwhile.
"""

from collections.abc import Mapping

from fyke.native import entry
from fyke.store.ageing import BLOCK, queue_block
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


@entry
def index_times(store: Store) -> None:
    """Start afresh, with every edge that some horizon has yet to pass waiting in its block."""
    store.timeline.free()
    store.late.free()
    store.blocks.free()
    store.blocks_clock = store.clock
    for number in range(len(store.horizons)):
        store.horizons[number].cursor = 0
    for block in range((len(store.times) + BLOCK - 1) // BLOCK):
        for number in range(len(store.horizons)):
            queue_block(store, number, block)
