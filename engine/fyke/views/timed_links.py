"""List those of a hub's links whose times lie in a period.

A hub whose scans keep finding mostly edges of other times gets a filtered list in order of time.
The view must be one that moves one change at a time.
Cost: a binary search, and then the period's edges, or the ordinary scan if that is shorter.
"""

from fyke.native import Vec, kernel, noinline
from fyke.native.machine import INT_MAX
from fyke.store import adjacency
from fyke.store.model import Store, edge_time
from fyke.views.filtered import ANY_FAR_END, BY_TIME, place_of_time, remove_leaving
from fyke.views.filtering import note_scan
from fyke.views.links import (
    ANYONE,
    FEW,
    Link,
    filtered_list,
    follow_first,
    follow_toward,
    passes_condition,
    rough_count,
)
from fyke.views.view import View


@kernel
def _key_of(time: int) -> int:
    upper, lower = place_of_time(time)
    return upper << 32 | lower


@kernel
def count_during(view: View, variable: int, ways: int, hub: int, first: int, last: int) -> int:
    """Estimate a hub's edges in a period. Return `INT_MAX` if it has no list by time."""
    number, lists = (
        filtered_list(view, hub, variable, ways, ANY_FAR_END, BY_TIME),
        view.filtered.lists,
    )
    if number == 0:
        return INT_MAX
    if first > last or not adjacency.is_hub(lists, number):
        return 0
    return adjacency.rough_count_between(lists, number, _key_of(first), _key_of(last))


@kernel
def _follow_list(
    view: View,
    store: Store,
    number: int,
    hub: int,
    to: int,
    first: int,
    last: int,
    found: Vec[Link],
) -> None:
    lists, variable = view.filtered.lists, view.filtered.filters[number].variable
    remove_leaving(view.filtered)
    found.clear()
    upper, lower = place_of_time(first)
    (run, at), stop = adjacency.seek(lists, number, upper, lower), _key_of(last)
    while adjacency.key_at(lists, run, at) <= stop:
        edge = adjacency.read(lists, run, at)[2]
        version = store.edges[edge]
        far, is_quick = version.src + version.dst - hub, view.slow_edges >> variable & 1 == 0
        if to in (ANYONE, far) and (
            is_quick or passes_condition(view, store, variable, edge, version.type)
        ):
            link = found.add()
            link.node, link.edge = far, edge
        run, at = adjacency.onward(lists, run, at)
        view.scanned += 1


@noinline
def follow_during(
    view: View,
    store: Store,
    variable: int,
    ways: int,
    hub: int,
    far: int,
    to: int,
    first: int,
    last: int,
    found: Vec[Link],
) -> None:
    """As `follow` if `to` is a node, and otherwise as `follow_toward`, but only for a period."""
    count = count_during(view, variable, ways, hub, first, last)
    if to != ANYONE:  # Nothing tells how many edges a pair has, so its scan is tried and cut short.
        most = INT_MAX if count == INT_MAX else count + FEW
        follow_first(view, store, variable, ways, hub, to, found, most)
        goes_by_time = len(found) == most
    else:
        goes_by_time = count < rough_count(view, store, variable, ways, hub, far)
        if not goes_by_time:
            follow_toward(view, store, variable, ways, hub, far, found)
    if goes_by_time:
        number = filtered_list(view, hub, variable, ways, ANY_FAR_END, BY_TIME)
        _follow_list(view, store, number, hub, to, first, last, found)
        return
    read, kept = len(found), 0
    for at in range(read):
        found[kept] = found[at]
        kept += first <= edge_time(store, found[at].edge) <= last
    found.stretch(kept)
    if count == INT_MAX:
        note_scan(view, store, hub, variable, ways, ANY_FAR_END, BY_TIME, read, kept)
