"""The local index: the links of the nodes round one change, each read from the store only once.

Layout: a small table, by node and kind of arc, of stretches in one array. It is emptied when the
graph may have changed, or when it has grown large, so a shelf is good only until the next is taken.
A hub's shelf starts with an estimate, and is stocked only if that costs less than asking the store
about each node in question.
Paper: Sun, Sun, He and Luo, "RapidFlow", PVLDB 15(11), 2022. This one is filled on demand.
"""

from fyke.matchers.subgraph.index import Index, possible_vertices
from fyke.matchers.subgraph.pattern import Arc
from fyke.matchers.subgraph.state import SHELF_BITS, Search, Shelf
from fyke.native import kernel
from fyke.native.intmap import SPREAD
from fyke.native.machine import shift_right
from fyke.store.model import Store
from fyke.views.neighbours import gather, rough_count
from fyke.views.view import follow

MANY = 256  # Links. Fewer are listed without asking whether they are needed.

_MOST_SHELVED = 1 << 14  # Beside a few hubs' links. More would not stay in the CPU's cache.


@kernel
def clear(search: Search) -> None:
    search.era += 1
    search.shelved.used = search.longest_shelf = 0


@kernel
def _barred_edge(search: Search, arc: Arc) -> int:
    return search.changed_edge if search.earlier_edges >> arc.edge & 1 else 0


@kernel
def stock(index: Index, search: Search, store: Store, arc: Arc, shelf: Shelf) -> None:
    shelved, node = search.shelved, search.match[arc.source]
    if shelved.used > _MOST_SHELVED + 4 * search.longest_shelf:
        clear(search)
    shelf.first, shelf.era, shelf.stocked = shelved.used, search.era, True
    gather(index.view, store, arc.edge, arc.ways, node, _barred_edge(search, arc), shelved)
    shelf.size = shelved.used - shelf.first
    search.longest_shelf = max(search.longest_shelf, shelf.size)
    search.work += 1 + shelf.size
    search.wasted += shelf.size if shelf.size >= MANY else 0


@kernel
def shelf_for(index: Index, search: Search, store: Store, arc: Arc) -> Shelf:
    """The shelf of an arc's bound source."""
    node = search.match[arc.source]
    key = node << 8 | arc.kind << 1 | search.earlier_edges >> arc.edge & 1
    shelf = search.shelves[shift_right(key * SPREAD, 64 - SHELF_BITS)]
    if shelf.key != key or shelf.era != search.era:
        shelf.key, shelf.era, shelf.stocked, shelf.screened = key, search.era, False, False
        shelf.size = rough_count(index.view, store, arc.edge, arc.ways, node)
        if shelf.size < MANY:
            stock(index, search, store, arc, shelf)
    return shelf


@kernel
def screen(index: Index, search: Search, store: Store, shelf: Shelf) -> None:
    """Find out which vertices the nodes on a stocked shelf might stand for."""
    shelf.screened = True
    search.fits.resize(len(search.shelved.nodes))
    for at in range(shelf.first, shelf.first + shelf.size):
        search.fits[at] = possible_vertices(index, store, search.shelved.nodes[at])


@kernel
def ask_store(index: Index, search: Search, store: Store, arc: Arc, to: int) -> int:
    """Fill `search.links` with an arc's edges from its bound source to a node. Count them."""
    links, barred = search.links, _barred_edge(search, arc)
    follow(index.view, store, arc.edge, arc.ways, search.match[arc.source], to, links)
    search.work += 1 + len(links)
    for at in range(len(links) if barred != 0 else 0):
        if links[at].edge == barred:
            links[at] = links[len(links) - 1]
            links.pop()
            break
    return len(links)
