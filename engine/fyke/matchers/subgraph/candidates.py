"""List the nodes that can extend a partial match at one vertex.

Cost: the links of the bound neighbour that has the fewest live ones, and for each of those a
question to the shelf of every other bound neighbour.
Paper: section 5.2, Algorithm 6, and the estimate of section 5.3.
"""

from fyke.matchers.subgraph.dcs import Index, counter
from fyke.matchers.subgraph.shelves import (
    ANY_EDGE,
    arc_shelf,
    expect_questions,
    stock_arc,
    weight_to,
)
from fyke.matchers.subgraph.state import NONE, Search
from fyke.native import kernel
from fyke.native.machine import INT_MAX, capped_product
from fyke.store.model import Store


@kernel
def narrowest_arc(index: Index, search: Search, vertex: int) -> tuple[int, int]:
    """The arc to a vertex from the bound neighbour with the fewest live links, and their number."""
    pattern, best, fewest = index.pattern, NONE, INT_MAX
    for number in range(pattern.vertices[vertex].first_arc, pattern.vertices[vertex].stop_arc):
        arc = pattern.arcs[number]
        if search.progress.bound >> arc.target & 1:
            links = counter(index, search.slots[arc.target], pattern.arcs[arc.reverse].counter)
            if links < fewest:
                best, fewest = arc.reverse, links
    return best, fewest


@kernel
def add_extensions(index: Index, search: Search, store: Store, number: int) -> None:
    """Append the options for an arc's target to `search.options`."""
    pattern, options, first = index.pattern, search.options, len(search.options)
    vertex = pattern.vertices[pattern.arcs[number].target]
    shelf = arc_shelf(index, search, store, number)
    stock_arc(index, search, store, shelf)
    options.extend(search.shelved, shelf.first, shelf.stop - shelf.first)
    for other in range(vertex.first_arc, vertex.stop_arc):
        arc = pattern.arcs[other]
        if arc.reverse != number and search.progress.bound >> arc.target & 1:
            shelf, kept = arc_shelf(index, search, store, arc.reverse), first
            expect_questions(index, search, store, shelf, len(options) - first)
            for at in range(first, len(options)):
                ways = weight_to(index, search, store, shelf, options[at].node, ANY_EDGE)
                if ways != 0:
                    options[kept] = options[at]
                    options[kept].weight = capped_product(options[kept].weight, ways)
                    kept += 1
            search.work += len(options) - first
            options.resize(kept)
            if kept == first:
                return
