"""Keep the live links of an arc from its bound source, for as long as the source stays bound.

A shelf starts out knowing only how many links it has, from the index's counter, and passes each
question about one node on to the store. It lists its links when they are all wanted, or when the
questions have cost about what listing would. So a hub is not listed for one question, and not
searched again for each of a thousand.
"""

from fyke.matchers.subgraph.dcs import Index, counter, is_live
from fyke.matchers.subgraph.pattern import Arc
from fyke.matchers.subgraph.state import Option, Search, Shelf
from fyke.native import Vec, kernel
from fyke.native.machine import capped_sum
from fyke.store.model import Store
from fyke.views.view import ANYONE, follow

ANY_EDGE = 0

_LINKS_PER_QUESTION = 6  # Listing this many links costs about one search of the store.
_SCANNED = 12  # A shelf no longer than this is scanned, not sorted and searched.


@kernel
def add_option(options: Vec[Option], node: int, edge: int) -> None:
    option = options.add()
    option.node, option.edge, option.weight = node, edge, 1


@kernel
def usable_links(index: Index, search: Search, store: Store, arc: Arc, to: int) -> int:
    """Fill `search.links` with the edges that can fill an arc from its bound source. Count them."""
    links = search.links
    follow(index.view, store, arc.edge, arc.ways, search.match[arc.source], to, links)
    search.work += 1 + len(links)
    if search.earlier_edges >> arc.edge & 1:
        for at in range(len(links)):
            if links[at].edge == search.changed_edge:
                links[at] = links[len(links) - 1]
                links.pop()
                break
    return len(links)


@kernel
def make_room(search: Search, shelf: Shelf, count: int) -> None:
    """Empty a shelf, and see that it can take this many options."""
    if count > shelf.room:
        shelf.first, shelf.room = len(search.shelved), 2 * count
        search.shelved.resize(shelf.first + shelf.room)
    shelf.stop, shelf.stocked, shelf.in_order, shelf.sieve = shelf.first, True, False, 0


@kernel
def stock_arc(index: Index, search: Search, store: Store, shelf: Shelf) -> None:
    """List an arc's links on its shelf, unless they are there."""
    if shelf.stocked:
        return
    arc = index.pattern.arcs[shelf.arc]
    barred = search.changed_node if search.earlier_vertices >> arc.target & 1 else 0
    make_room(search, shelf, usable_links(index, search, store, arc, ANYONE))
    stop = shelf.first
    for at in range(len(search.links)):
        link, option = search.links[at], search.shelved[stop]
        option.node, option.edge, option.weight = link.node, link.edge, 1
        kept = is_live(index, link.node, arc.target) & (link.node != barred)
        stop += kept
        shelf.sieve |= kept << (link.node & 63)
    shelf.stop, shelf.total = stop, stop - shelf.first


@kernel
def arc_shelf(index: Index, search: Search, store: Store, number: int) -> Shelf:
    arc = index.pattern.arcs[number]
    shelf, source = search.shelves[len(index.pattern.vertices) + arc.edge], search.match[arc.source]
    if shelf.search != search.number or shelf.arc != number or shelf.source != source:
        shelf.search, shelf.arc, shelf.source = search.number, number, source
        shelf.total = counter(index, search.slots[arc.source], arc.counter)
        shelf.asked, shelf.stocked, shelf.sieve = 0, False, -1
        # The counter includes what this search must leave to an earlier one.
        if (search.earlier_edges >> arc.edge | search.earlier_vertices >> arc.target) & 1:
            stock_arc(index, search, store, shelf)
    return shelf


@kernel
def _rising_until(options: Vec[Option], at: int, stop: int) -> int:
    """Where the stretch that is in order from `at` ends."""
    at = min(at + 1, stop)
    while at < stop and options[at - 1].node <= options[at].node:
        at += 1
    return at


@kernel
def sort_shelf(search: Search, shelf: Shelf) -> None:
    """Sort its options by node. They come in a few sorted stretches, which are merged in pairs."""
    options, spare, first, stop = search.shelved, search.spare, shelf.first, shelf.stop
    while not shelf.in_order and _rising_until(options, first, stop) < stop:
        spare.clear()
        left = first
        while left < stop:
            middle = right = _rising_until(options, left, stop)
            end = _rising_until(options, middle, stop)
            while left < middle and right < end:
                from_left = options[left].node <= options[right].node
                spare.push(options[left if from_left else right])
                left, right = left + from_left, right + (not from_left)
            spare.extend(options, left, middle - left)
            spare.extend(options, right, end - right)
            left = end
        options.copy(first, spare, 0, len(spare))
    shelf.in_order = True


@kernel
def _ask_store(
    index: Index, search: Search, store: Store, shelf: Shelf, node: int, edge: int
) -> int:
    weight = 0
    for at in range(usable_links(index, search, store, index.pattern.arcs[shelf.arc], node)):
        weight += edge == ANY_EDGE or search.links[at].edge == edge
    return weight


@kernel
def expect_questions(index: Index, search: Search, store: Store, shelf: Shelf, count: int) -> None:
    shelf.asked += count
    if shelf.asked * _LINKS_PER_QUESTION >= shelf.total:
        stock_arc(index, search, store, shelf)


@kernel
def _look_up(index: Index, search: Search, store: Store, shelf: Shelf, node: int, edge: int) -> int:
    if not shelf.stocked:
        if not is_live(index, node, index.pattern.arcs[shelf.arc].target):
            return 0
        expect_questions(index, search, store, shelf, 1)
    if not shelf.stocked:
        return _ask_store(index, search, store, shelf, node, edge)
    options, at, stop, weight = search.shelved, shelf.first, shelf.stop, 0
    if stop - at > _SCANNED:
        if not shelf.in_order:
            sort_shelf(search, shelf)
        count = stop - at
        while count > 1:
            half = count >> 1
            at += half * (options[at + half - 1].node < node)
            count -= half
        stop = at
        while stop < shelf.stop and options[stop].node == node:
            stop += 1
    for place in range(at, stop):
        if options[place].node == node and (edge == ANY_EDGE or options[place].edge == edge):
            weight = capped_sum(weight, options[place].weight)
    return weight


@kernel
def weight_to(
    index: Index, search: Search, store: Store, shelf: Shelf, node: int, edge: int
) -> int:
    """The weight of a shelf's options that lead to a node, by one edge or by `ANY_EDGE`."""
    if shelf.sieve >> (node & 63) & 1 == 0:
        return 0
    return _look_up(index, search, store, shelf, node, edge)
