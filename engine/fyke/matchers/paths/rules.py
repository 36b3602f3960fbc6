"""Which of the pairs that a walk joins are matches."""

from fyke.native import Struct, Vec, kernel, struct

# What the two ends must be: any nodes, one node, or two.
ANY, SAME, DIFFERENT = range(3)


@struct
class Rules(Struct):
    ends: int
    reads_nodes: bool  # Whether a row holds more of its ends than their ids.


@kernel
def pair_of(rules: Rules, side: int, origin: int, node: int) -> int:
    """The source and the target of a walk from an origin, or zero if they are no match."""
    if rules.ends == (DIFFERENT if origin == node else SAME):
        return 0
    return node << 32 | origin if side else origin << 32 | node


@kernel
def add_pair(rules: Rules, side: int, origin: int, node: int, pairs: Vec[int]) -> None:
    """Append the pair of a walk from an origin, if it is a match."""
    pair = pair_of(rules, side, origin, node)
    if pair != 0:
        pairs.push(pair)
