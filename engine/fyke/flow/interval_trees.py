"""Many trees of numbered intervals, each with a count of copies. A point is an interval too.

Layout: each tree is a treap in order of low end, high end and number. Each node also has, for its
subtree, the sum of the copies and the least and the greatest high end.
Cost: logarithmic, in expectation, for a change, a rank or a selection. A search costs that for each
interval that it finds, if the high ends rise with the low ends or only one of its limits cuts them.
"""

from fyke.flow.ordering import priority
from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.native.machine import capped_sum


@struct
class Node(Struct):
    low: int
    high: int
    copies: int
    total: int
    least_high: int
    most_high: int


@struct
class Trees(Struct):
    nodes: Vec[Node]  # The first stands for none, and stays zero.
    children: Vec[Int32]  # Two for each node, the lesser first. Item 0 is the current root.
    path: Vec[Int32]
    found: Vec[Int32]


@kernel
def _side(trees: Trees, parent: int, number: int) -> int:
    """The index in `children` of the parent's subtree in which a node belongs."""
    one, other = trees.nodes[parent], trees.nodes[number]
    if one.low != other.low:
        return 2 * parent + int(one.low < other.low)
    return 2 * parent + int(one.high < other.high if one.high != other.high else parent < number)


@kernel
def _sum_up(trees: Trees, number: int) -> None:
    node = trees.nodes[number]
    node.total, node.least_high, node.most_high = node.copies, node.high, node.high
    for place in range(2 * number, 2 * number + 2):
        if trees.children[place] != 0:
            child = trees.nodes[trees.children[place]]
            node.total = capped_sum(node.total, child.total)
            node.least_high = min(node.least_high, child.least_high)
            node.most_high = max(node.most_high, child.most_high)


@kernel
def _insert(trees: Trees, place: int, number: int) -> None:
    """Put a node at a place, and split the subtree that was there between its two sides."""
    children = trees.children
    rest, lesser, greater = children[place], 2 * number, 2 * number + 1
    children[place] = number
    trees.path.push(number)
    while rest != 0:
        trees.path.push(rest)
        onward = _side(trees, rest, number)
        if onward & 1:
            children[lesser], lesser = rest, onward
        else:
            children[greater], greater = rest, onward
        rest = children[onward]
    children[lesser] = children[greater] = 0


@kernel
def _remove(trees: Trees, place: int, number: int) -> None:
    children = trees.children
    lesser, greater = children[2 * number], children[2 * number + 1]
    while lesser != 0 and greater != 0:
        is_lesser = priority(lesser) > priority(greater)
        children[place] = top = lesser if is_lesser else greater
        trees.path.push(top)
        place = 2 * top + is_lesser
        lesser, greater = (children[place], greater) if is_lesser else (lesser, children[place])
    children[place] = lesser | greater


@kernel
def change(trees: Trees, root: int, number: int, low: int, high: int, diff: int) -> int:
    """Add copies of an interval, or take some away. Return the tree's new root."""
    trees.nodes.resize(max(len(trees.nodes), number + 1))
    trees.children.resize(2 * len(trees.nodes))
    node, children, place = trees.nodes[number], trees.children, 0
    node.low, node.high, node.copies, children[0] = low, high, node.copies + diff, root
    trees.path.clear()
    while children[place] != 0 and priority(children[place]) > priority(number):
        trees.path.push(children[place])
        place = _side(trees, children[place], number)
    if node.copies == diff:
        _insert(trees, place, number)
    elif node.copies == 0:
        _remove(trees, place, number)
    else:
        trees.path.push(number)
    while len(trees.path) > 0:
        _sum_up(trees, trees.path.pop())
    return children[0]


@kernel
def rank(trees: Trees, root: int, last: int) -> int:
    """Count the copies whose low ends are at most `last`."""
    count = 0
    while root != 0:
        node = trees.nodes[root]
        if node.low <= last:
            count += node.copies + trees.nodes[trees.children[2 * root]].total
        root = trees.children[2 * root + int(node.low <= last)]
    return count


@kernel
def select(trees: Trees, root: int, index: int, otherwise: int) -> int:
    """Return the low end of the copy that has so many before it, if there is one."""
    while root != 0 and index >= 0:
        node, before = trees.nodes[root], trees.nodes[trees.children[2 * root]].total
        if index < before:
            root = trees.children[2 * root]
        elif index < before + node.copies:
            return node.low
        else:
            root, index = trees.children[2 * root + 1], index - before - node.copies
    return otherwise


@kernel
def search(
    trees: Trees, root: int, least_low: int, most_low: int, least_high: int, most_high: int
) -> int:
    """Append to `found` the intervals whose ends are within these limits. Return the work done."""
    due, work = trees.path, 0
    due.clear()
    due.push(root if least_low <= most_low else 0)
    while len(due) > 0:
        number, work = due.pop(), work + 1
        node = trees.nodes[number]
        if number == 0 or node.most_high < least_high or node.least_high > most_high:
            continue
        if node.low <= most_low:
            due.push(trees.children[2 * number + 1])
        if node.low >= least_low:
            due.push(trees.children[2 * number])
        if least_low <= node.low <= most_low and least_high <= node.high <= most_high:
            trees.found.push(number)
    return work
