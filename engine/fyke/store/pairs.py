"""Find the anonymous edges of one type between two nodes: those with no id, or a generated one.

A pair is two nodes and a type. It is indexed after a long search of its list, and until its last
edge version is erased. Adding an edge with a time needs no search, so it never causes indexing.
Layout: an indexed pair's live anonymous edges form a ring in `links`, those with no time first.
Invariant: `indexed_pairs` maps a pair to the first edge of its ring, or with none to any version.
Cost: a search is linear in the edges that it finds. While any pair is indexed, each write of an
edge takes a hash look-up.
"""

from fyke.events import NO_TIME
from fyke.native import intmap, kernel, noinline
from fyke.native.intmap import SPREAD
from fyke.store import adjacency
from fyke.store.adjacency import OUT
from fyke.store.model import Store, edge_time, is_anonymous

_LONGEST_SEARCH = 16  # Versions between two nodes. Past this many, the pair is indexed.


@kernel
def digest(kind: int, src: int, dst: int) -> int:
    return (src << 32 | dst) ^ kind * SPREAD


@kernel
def _digest_of(store: Store, edge: int) -> int:
    version = store.edges[edge]
    return digest(version.type, version.src, version.dst)


@noinline
def _first(store: Store, kind: int, src: int, dst: int) -> int:
    """The version that the index has for a pair, or zero. The index must not be empty."""
    table, key = store.indexed_pairs, digest(kind, src, dst)
    at = intmap.home(table, key)
    while True:
        at = intmap.probe(table, key, at)
        edge = table.slots[at].value
        version = store.edges[edge]
        if edge == 0 or (version.type == kind and version.src == src and version.dst == dst):
            return edge
        at += 1


@kernel
def _first_beside(store: Store, edge: int) -> int:
    version = store.edges[edge]
    return _first(store, version.type, version.src, version.dst)


@noinline
def _set_first(store: Store, first: int, other: int) -> None:
    """Change a pair's index entry from version `first` to `other`. Zero stands for no entry."""
    key = _digest_of(store, max(first, other))
    if first != 0:
        intmap.remove(store.indexed_pairs, key, first)
    if other != 0:
        intmap.add(store.indexed_pairs, key, other)


@kernel
def _is_in_ring(store: Store, edge: int) -> bool:
    return edge < len(store.links) and store.links[edge].later != 0


@kernel
def _link(store: Store, first: int, edge: int) -> None:
    links, had_ring = store.links, _is_in_ring(store, first)
    links.resize(max(len(links), edge + 1))
    earlier, later = (links[first].earlier, first) if had_ring else (edge, edge)
    links[edge].earlier, links[edge].later = earlier, later
    links[earlier].later = links[later].earlier = edge
    if not had_ring or edge_time(store, edge) == NO_TIME:
        _set_first(store, first, edge)


@kernel
def _unlink(store: Store, first: int, edge: int) -> None:
    links = store.links
    earlier, later = links[edge].earlier, links[edge].later
    links[earlier].later, links[later].earlier = later, earlier
    links[edge].later = 0
    if edge == first:
        _set_first(store, first, later)


@noinline
def note_life(store: Store, edge: int, is_alive: bool) -> None:
    """Link a version that was born, or unlink one that died. The index must not be empty."""
    first = _first_beside(store, edge) if is_anonymous(store, edge) else 0
    if first != 0 and is_alive:
        _link(store, first, edge)
    elif first != 0:
        _unlink(store, first, edge)


@noinline
def note_erasure(store: Store, edge: int) -> None:
    """Repoint or drop the entry of a version that has been erased. The index must not be empty."""
    lists, version = store.adjacency, store.edges[edge]
    if _first_beside(store, edge) == edge:
        group = 2 * version.type + OUT
        run, at = adjacency.seek(lists, version.src, group, version.dst)
        is_parallel = adjacency.key_at(lists, run, at) == group << 32 | version.dst
        _set_first(store, edge, adjacency.read(lists, run, at)[2] if is_parallel else 0)


@noinline
def _index(store: Store, any_version: int) -> None:
    """Index a pair whose live anonymous edges are in `target_edges`."""
    _set_first(store, 0, any_version)
    for index in range(len(store.target_edges)):
        note_life(store, store.target_edges[index], True)


@kernel
def _search_list(store: Store, kind: int, src: int, dst: int) -> None:
    lists, group = store.adjacency, 2 * kind + OUT
    (run, at), edge, seen = adjacency.seek(lists, src, group, dst), 0, 0
    while adjacency.key_at(lists, run, at) == group << 32 | dst:
        edge, seen = adjacency.read(lists, run, at)[2], seen + 1
        if store.edges[edge].died == 0 and is_anonymous(store, edge):
            store.target_edges.push(edge)
        run, at = adjacency.onward(lists, run, at)
    if seen > _LONGEST_SEARCH:
        _index(store, edge)


@noinline
def _search_ring(store: Store, first: int, only_untimed: bool) -> None:
    edge = first if _is_in_ring(store, first) else 0
    while edge != 0 and not (only_untimed and edge_time(store, edge) != NO_TIME):
        store.target_edges.push(edge)
        edge = store.links[edge].later if store.links[edge].later != first else 0


@kernel
def find_targets(store: Store, kind: int, src: int, dst: int, only_untimed: bool) -> None:
    """Put a pair's live anonymous edges, or those of them with no time, into `target_edges`."""
    targets = store.target_edges
    targets.clear()
    first = _first(store, kind, src, dst) if store.indexed_pairs.count != 0 else 0
    if first != 0:
        _search_ring(store, first, only_untimed)
        return
    _search_list(store, kind, src, dst)
    if only_untimed:
        kept = 0
        for index in range(len(targets)):
            targets[kept] = targets[index]
            kept += edge_time(store, targets[index]) == NO_TIME
        targets.resize(kept)
