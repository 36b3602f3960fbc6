"""Deal the matches of a family's pattern out to its members, and write each member's changes.

Layout: members lie in the order of their constants, so those that one value selects are a range.
Invariant: a member's rows are netted among themselves, as if it had found them alone.
Cost: a binary search for each match, and then linear in the rows.
"""

from fyke.events.msgpack import LIST
from fyke.expressions.comparing import order_scalars
from fyke.expressions.evaluation import evaluate
from fyke.expressions.instructions import Code, Program
from fyke.native import Struct, Vec, entry, kernel, struct
from fyke.native.machine import LOW_HALF
from fyke.native.runs import merge_stretches
from fyke.rows.netting import Output, end_step, write_match
from fyke.store.model import Store
from fyke.views.matches import Matches


@struct
class Share(Struct):
    """One member's part of the output."""

    member: int
    first: int
    stop: int
    text_start: int
    text_stop: int
    added: int
    removed: int


@struct
class Dealer(Struct):
    program: Program
    value: Code
    constants: int  # The cell of their list.
    # Whether a value selects the members whose constants are below it, equal to it and above it.
    takes_lower: bool
    takes_equal: bool
    takes_higher: bool

    most_hands: int
    kept: Matches
    hands: Vec[int]  # A member, and the place of one of its matches in `kept`.
    spare: Vec[int]
    shares: Vec[Share]


@kernel
def _count_below(dealer: Dealer, store: Store, value: int, or_equal: bool) -> int:
    values = dealer.program.values
    low, high = 0, values.cells[dealer.constants].value
    while low < high:
        middle = (low + high) >> 1
        constant = values.cells[dealer.constants + 1 + middle]
        is_below = order_scalars(values, store, constant, values.cells[value]) < or_equal
        low, high = (middle + 1, high) if is_below else (low, middle)
    return low


@kernel
def _deal(dealer: Dealer, store: Store, value: int, match: int) -> None:
    first, stop = 0, dealer.program.values.cells[dealer.constants].value
    if not dealer.takes_lower:
        first = _count_below(dealer, store, value, not dealer.takes_equal)
    if not dealer.takes_higher:
        stop = _count_below(dealer, store, value, dealer.takes_equal)
    for member in range(first, stop):
        dealer.hands.push(member << 32 | match)


@entry
def deal_matches(dealer: Dealer, store: Store, matches: Matches) -> bool:
    """Keep these matches for their members. Return False, and stop, if they are too many."""
    kept, cells, offset = dealer.kept, dealer.program.values.cells, len(dealer.kept.elements)
    kept.elements.extend(matches.elements, 0, len(matches.elements))
    for index in range(len(matches.found)):
        found, match = matches.found[index], len(kept.found)
        kept.found.push(found)
        kept.found[match].start += offset
        at = evaluate(
            dealer.program, dealer.value, store, matches.elements, found.start, found.stamp
        )
        is_list = cells[at].kind == LIST
        for item in range(cells[at].value if is_list else 1):
            _deal(dealer, store, at + is_list + item, match)
        if len(dealer.hands) > dealer.most_hands:
            return False
    return True


@entry
def write_shares(dealer: Dealer, output: Output, store: Store) -> None:
    """Write what has been dealt."""
    hands, at = dealer.hands, 0
    merge_stretches(hands, dealer.spare)
    dealer.shares.clear()
    output.text.truncate(0)
    output.ends.clear()
    output.seqs.clear()
    while at < len(hands):
        share = dealer.shares.add()
        share.member = hands[at] >> 32
        share.first, share.text_start = len(output.ends), len(output.text)
        output.added = output.removed = output.tick = 0
        while at < len(hands) and hands[at] >> 32 == share.member:
            write_match(output, store, dealer.kept, hands[at] & LOW_HALF)
            at += 1
        end_step(output)
        share.stop, share.text_stop = len(output.ends), len(output.text)
        share.added, share.removed = output.added, output.removed
        for row in range(share.first, share.stop):
            output.ends[row] -= share.text_start
    hands.clear()
    dealer.kept.found.clear()
    dealer.kept.elements.clear()
