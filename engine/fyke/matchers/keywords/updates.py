"""Walk the store's changes a step at a time, and report the roots whose rows each alters.

A match is the root, the offsets of its distances and of its paths, and then those two lists.
"""

from fyke.matchers.keywords.repair import repair
from fyke.matchers.keywords.state import KEYWORD_BITS, Keywords, Table, make_room, nearest_of
from fyke.matchers.stepwise import (
    NEEDS_RECOMPUTING,
    PAUSED,
    REPAIR,
    WORK_PER_NODE,
    mean_degree,
    next_step,
)
from fyke.native import Struct, entry, kernel, struct
from fyke.store.model import Store
from fyke.views.matches import COUNT, IGNORE, Matches, add_count, must_pause, open_match
from fyke.views.steps import read_step

_HEAD = 3  # The numbers before the lists: the root and two offsets.


@struct
class Roots(Struct):
    """A listing, with its own copy of the table."""

    table: Table
    listed: int


@kernel
def _report_root(table: Table, root: int, stamp: int, diff: int, matches: Matches) -> None:
    """Report the node's row, if it has one."""
    matches.work_left -= 1
    for keyword in range(table.keywords):
        if nearest_of(table, root, keyword).level == 0:
            return
    if matches.wanted == COUNT:
        add_count(matches, 1, diff)
        return
    numbers = matches.elements
    open_match(matches, stamp, diff, False)
    numbers.push(root)
    numbers.push(_HEAD)
    numbers.push(_HEAD + 1 + table.keywords)
    numbers.push(table.keywords)
    for keyword in range(table.keywords):
        numbers.push(nearest_of(table, root, keyword).level - 1)
    numbers.push(table.keywords)
    for keyword in range(table.keywords if table.with_paths else 0):
        node = root
        numbers.push(nearest_of(table, root, keyword).level)
        while node != 0:
            numbers.push(node)
            node = nearest_of(table, node, keyword).next
            matches.work_left -= 1


@kernel
def _report(search: Keywords, matches: Matches) -> bool:
    """Report more of the step's rows, and return whether that is all."""
    step, touched = search.progress.step, search.touched
    while matches.wanted != IGNORE and search.reported < 2 * len(touched):
        if must_pause(matches):
            return False
        node, is_new = touched[search.reported >> 1], search.reported & 1
        search.reported += 1
        if search.touched_for[node] & KEYWORD_BITS != 0:
            table, stamp = (search.table, step.after) if is_new else (search.previous, step.before)
            _report_root(table, node, stamp, 2 * is_new - 1, matches)
    _save_previous(search)
    return True


@kernel
def _save_previous(search: Keywords) -> None:
    width = search.table.keywords
    while len(search.touched) > 0:
        node = search.touched.pop()
        search.reach += _is_reached(search.table, node) - _is_reached(search.previous, node)
        search.previous.nearest.copy(node * width, search.table.nearest, node * width, width)
        search.touched_for[node] = 0
    search.reported = 0


@kernel
def _is_reached(table: Table, node: int) -> int:
    levels = 0
    for keyword in range(table.keywords):
        levels |= nearest_of(table, node, keyword).level
    return levels != 0


@entry
def save_table(search: Keywords) -> None:
    """Make the current table the previous one, without reporting any row."""
    _save_previous(search)


@entry
def advance_keywords(search: Keywords, store: Store, stop: int, matches: Matches) -> int:
    progress = search.progress
    make_room(search, store)
    while _report(search, matches):
        cost = 2 * len(store.nodes) + search.reach * (WORK_PER_NODE + mean_degree(store))
        outcome = next_step(progress, search.view, store, stop, cost, matches)
        if outcome != REPAIR:
            return outcome
        read_step(search.view, store, progress.step)
        is_repaired = repair(search, store)
        matches.work_left -= progress.work
        if not is_repaired:
            return NEEDS_RECOMPUTING
    return PAUSED


@entry
def list_roots(roots: Roots, stamp: int, matches: Matches) -> bool:
    while roots.listed * roots.table.keywords < len(roots.table.nearest):
        if must_pause(matches):
            return False
        _report_root(roots.table, roots.listed, stamp, 0, matches)
        roots.listed += 1
    return True
