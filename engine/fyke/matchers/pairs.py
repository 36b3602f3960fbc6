"""Report matches that are a pair of nodes, as those of paths and components are."""

import numpy as np
from numpy.typing import NDArray

from fyke.native import Struct, Vec, entry, kernel, struct
from fyke.views.matches import COUNT, IGNORE, Matches, add_count, must_pause, open_match

SECOND = (1 << 32) - 1  # A pair is one number, with its first node in the upper half.


@struct
class PairBuffer(Struct):
    lost: Vec[int]
    gained: Vec[int]
    flushed: int
    may_cancel: bool  # Whether a lost pair and a gained pair can give the same row.


@kernel
def _add_match(matches: Matches, pair: int, stamp: int, diff: int, two_way: bool) -> None:
    open_match(matches, stamp, diff, two_way)
    matches.elements.push(pair >> 32)
    matches.elements.push(pair & SECOND)


@kernel
def flush(buffer: PairBuffer, before: int, after: int, matches: Matches) -> bool:
    """Move a step's pairs into `matches`, and return whether there was room for them all."""
    lost, gained = buffer.lost, buffer.gained
    two_way = buffer.may_cancel and len(lost) > 0 and len(gained) > 0
    if matches.wanted == COUNT and not two_way:
        add_count(matches, len(lost), -1)
        add_count(matches, len(gained), 1)
    elif matches.wanted != IGNORE:
        while buffer.flushed < len(lost) + len(gained):
            if must_pause(matches):
                return False
            at = buffer.flushed
            buffer.flushed += 1
            if at < len(lost):
                _add_match(matches, lost[at], before, -1, two_way)
            else:
                _add_match(matches, gained[at - len(lost)], after, 1, two_way)
    lost.clear()
    gained.clear()
    buffer.flushed = 0
    return True


@kernel
def list_pair(matches: Matches, pair: int, stamp: int) -> None:
    if matches.wanted == COUNT:
        add_count(matches, 1, 1)
    else:
        _add_match(matches, pair, stamp, 0, False)


@entry
def _list_pairs(pairs: Vec[int], stamp: int, matches: Matches) -> bool:
    while len(pairs) > 0 and not must_pause(matches):
        list_pair(matches, pairs.pop(), stamp)
    return len(pairs) == 0


class PairListing:
    """A listing of a copy of the pairs, which later changes cannot affect."""

    def __init__(self, pairs: NDArray[np.int64]) -> None:
        self._pairs = Vec[int]()
        self._pairs.assign(pairs[::-1].copy())

    def read(self, stamp: int, matches: Matches) -> bool:
        return _list_pairs(self._pairs, stamp, matches)
