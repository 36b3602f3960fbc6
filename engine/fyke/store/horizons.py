"""Keep the horizons that `ageing` moves: one for each length of a window or a retention.

Cost: a search and a move to add or remove one. After any number of those, the next step begins with
two passes over the edges' times, with no sorting, since a stream waits meanwhile.
"""

import operator
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import reduce

import numpy as np

from fyke.native import entry
from fyke.store.ageing import BLOCK, queue_block, queue_future_edges
from fyke.store.model import Store

RETENTION = None  # In the place of a window's topics.

# With more entries than this for each edge, most are those of edges that are gone.
_MOST_ENTRIES = 4
_ALL_TOPICS = -1


class Horizons:
    def __init__(self, store: Store) -> None:
        self._store = store
        # By span, how many windows want the lapses of each set of topics.
        self._users: defaultdict[int, Counter[int | None]] = defaultdict(Counter)
        self._is_indexed = True

    def add(self, spans: Iterable[int], topics: int | None) -> None:
        """Watch these spans from the current clock on."""
        for span in spans:
            self._users[span][topics] += 1
            self._update(span)

    def remove(self, spans: Iterable[int], topics: int | None) -> None:
        """Undo one `add`."""
        for span in spans:
            self._users[span] -= Counter([topics])
            self._update(span)

    def _update(self, span: int) -> None:
        horizons, users = self._store.horizons, self._users[span]
        topics = reduce(operator.or_, filter(None, users), 0)
        wanted = _ALL_TOPICS if RETENTION in users else topics
        count, at = len(horizons), int(np.searchsorted(horizons.array()["span"], span))
        if not users:
            records = horizons.array().view(f"V{horizons.item_bytes}")
            records[at:-1] = records[at + 1 :]
            horizons.resize(count - 1)
            del self._users[span]
            self._is_indexed = False
            return
        if at == count or horizons[at].span != span:
            horizons.resize(count + 1)
            records = horizons.array().view(f"V{horizons.item_bytes}")
            records[at + 1 :] = records[at:-1]
            self._is_indexed = False
        horizon = horizons[at]
        self._is_indexed &= horizon.wanted == wanted
        horizon.span, horizon.topics, horizon.wanted = span, topics, wanted

    def prepare(self) -> None:
        """Call this before each slice of steps."""
        store = self._store
        if self._users and len(store.timeline) + len(store.late) > _MOST_ENTRIES * len(store.edges):
            self._is_indexed = False
        if not self._is_indexed:
            index_times(store)
            self._is_indexed = True


@entry
def index_times(store: Store) -> None:
    """Start afresh, with every edge that some horizon has yet to pass waiting in its block."""
    horizons = store.horizons
    store.timeline.free()
    store.late.free()
    store.blocks.free()
    store.blocks_clock = store.clock
    for back in range(len(horizons)):
        number = len(horizons) - 1 - back
        horizon, part = horizons[number], 1
        horizon.cursor, horizon.wanted_in_run = 0, horizon.wanted
        while part < number & -number and number + part < len(horizons):
            horizon.wanted_in_run |= horizons[number + part].wanted_in_run
            part *= 2
    if len(horizons) > 0:
        for block in range((len(store.times) + BLOCK - 1) // BLOCK):
            queue_block(store, block)
        queue_future_edges(store)
