"""The buffer that carries a matcher's matches to the code that makes rows of them."""

from fyke import limits
from fyke.native import Int32, Struct, Vec, kernel, struct
from fyke.native.machine import INT_MAX, capped_sum
from fyke.views.look_ups import LookUp

# What the caller wants: every match; only a count, where none can cancel; or nothing.
LIST, COUNT, IGNORE = range(3)


@struct
class Found(Struct):
    stamp: Int32  # The match holds as of this stamp.
    diff: Int32  # 1 if that stamp's change made it, -1 if the next one ends it, 0 in a listing.
    two_way: bool  # Whether its step may have the same row with the other sign.
    start: int  # Where the match's numbers start in `elements`.
    weight: int  # How many matches it stands for. More than one needs `Context.weighs`.


@struct
class Matches(Struct):
    wanted: int
    work_left: int
    room: int
    found: Vec[Found]
    elements: Vec[Int32]  # For each listed match, a number for each of `Plan.match`.
    # Matches that were counted and not listed. A count of the current matches is `positive`.
    positive: int
    negative: int
    # What a join asks of the matcher during this walk, in order of stamp, and how much is done.
    look_ups: Vec[LookUp]
    looked_up: int

    def make_room(self, most: int = INT_MAX) -> None:
        """Empty the buffer for the next slice of work."""
        self.work_left, self.room = limits.WORK_PER_SLICE, min(most, limits.MATCHES_PER_SLICE)
        self.found.length = self.elements.length = 0


@kernel
def must_pause(matches: Matches) -> bool:
    return matches.work_left <= 0 or len(matches.found) >= matches.room


@kernel
def next_look_up(matches: Matches) -> int:
    """Return the stamp of the next look-up, or `INT_MAX` if none is left."""
    has_one = matches.looked_up < len(matches.look_ups)
    return matches.look_ups[matches.looked_up].stamp if has_one else INT_MAX


@kernel
def open_match(matches: Matches, stamp: int, diff: int, two_way: bool) -> None:
    """Begin a match, whose numbers the caller then appends to `elements`."""
    found = matches.found.add()
    found.stamp, found.diff, found.two_way = stamp, diff, two_way
    found.start, found.weight = len(matches.elements), 1


@kernel
def add_count(matches: Matches, count: int, diff: int) -> None:
    if diff < 0:
        matches.negative = capped_sum(matches.negative, count)
    else:
        matches.positive = capped_sum(matches.positive, count)
