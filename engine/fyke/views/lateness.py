"""Count the edges that arrive already outside a query's window."""

from fyke.language.paths import SUBJECT
from fyke.language.plan import PatternEdge
from fyke.native import entry
from fyke.store import Vocabulary
from fyke.store.model import Store, edge_time, span_of
from fyke.views.building import fill_view
from fyke.views.view import View, is_outside, type_fits


@entry
def _count_late(view: View, store: Store, start: int, stop: int) -> int:
    count = 0
    for stamp in range(start, stop):
        change = store.changes[stamp]
        if change.added != 0 and type_fits(view, store.edges[change.added].type) != 0:
            is_new = edge_time(store, change.added) != edge_time(store, change.removed)
            count += is_new and is_outside(view, store, change.added, change.clock)
    return count


@entry
def _count_never_stored(view: View, store: Store) -> int:
    count = 0
    for kind in range(len(store.too_old_by_type)):
        if type_fits(view, kind) != 0 and span_of(view.window, kind) != 0:
            count += store.too_old_by_type[kind]
    return count


class Lateness:
    """Of the edges of these types, or of all. Those past the retention count too."""

    def __init__(self, types: frozenset[str] | None, store: Store, vocabulary: Vocabulary) -> None:
        self._view, self._store = View(), store
        edge = PatternEdge(SUBJECT, [] if types is None else [tuple(types)])
        edges = [] if types == frozenset() else [edge]
        fill_view(self._view, edges, [], vocabulary, sees_lone_nodes=False)
        self._count = -_count_never_stored(self._view, store)

    def advance(self, start: int, stop: int) -> None:
        self._count += _count_late(self._view, self._store, start, stop)

    @property
    def count(self) -> int:
        return self._count + _count_never_stored(self._view, self._store)
