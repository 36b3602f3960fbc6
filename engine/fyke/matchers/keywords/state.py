"""The state of one keyword search. Node test k of its view is keyword k."""

from fyke import limits
from fyke.language.paths import BACKWARD, FORWARD
from fyke.matchers.keywords.children import Children
from fyke.matchers.stepwise import Progress
from fyke.native import Int32, Struct, Vec, interner, kernel, struct
from fyke.native.heap import Ranked
from fyke.store.model import Store
from fyke.views.links import ANYONE, Link, follow
from fyke.views.view import View

_LISTED = 1 << limits.MAX_KEYWORDS
KEYWORD_BITS = _LISTED - 1


@struct
class Nearest(Struct):
    """How a node reaches one keyword. Both are zero if it does not within the bound."""

    level: Int32  # One more than the hops.
    next: Int32  # The next node on the way. With paths, the one that has the smallest id.


@struct
class Table(Struct):
    keywords: int
    with_paths: bool
    nearest: Vec[Nearest]  # By node and keyword.


@struct
class Keywords(Struct):
    view: View
    progress: Progress
    top_level: int
    table: Table
    previous: Table  # The table as it was at the end of the last step.
    reach: int  # How many nodes are within the bound of some keyword.
    children: Children

    # The nodes whose entries or paths the step may have changed, and by node, for which keywords.
    touched: Vec[Int32]
    touched_for: Vec[int]
    reported: int  # Counted in half rows: a touched node has one old and one new.

    # Scratch space, which means nothing between steps.
    queue: Vec[Ranked]
    lost: Vec[Int32]
    links: Vec[Link]


@kernel
def nearest_of(table: Table, node: int, keyword: int) -> Nearest:
    return table.nearest[node * table.keywords + keyword]


@kernel
def make_room(search: Keywords, store: Store) -> None:
    search.touched_for.resize(len(store.nodes))
    search.table.nearest.resize(len(store.nodes) * search.table.keywords)
    search.previous.nearest.resize(len(search.table.nearest))


@kernel
def touch(search: Keywords, node: int, keyword: int) -> None:
    if search.touched_for[node] == 0:
        search.touched.push(node)
    search.touched_for[node] |= 1 << keyword | _LISTED


@kernel
def has_moved(search: Keywords, node: int, keyword: int) -> bool:
    """Whether a node's entry differs from the previous step's in a way that a row shows."""
    old, new = nearest_of(search.previous, node, keyword), nearest_of(search.table, node, keyword)
    return old.level != new.level or (search.table.with_paths and old.next != new.next)


@kernel
def wins_tie(search: Keywords, store: Store, node: int, rival: int) -> bool:
    """Whether a node is to replace an equally near one as the next on a path."""
    return search.table.with_paths and interner.precedes(store.node_ids, node, rival)


@kernel
def neighbours(search: Keywords, store: Store, node: int, inward: bool) -> int:
    """Fill `search.links` with a node's parents or children, and count them."""
    ways = BACKWARD if inward else FORWARD
    search.progress.work += follow(search.view, store, 0, ways, node, ANYONE, search.links)
    return len(search.links)
