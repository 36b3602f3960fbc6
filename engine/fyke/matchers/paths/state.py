"""The state of one standing path query."""

from fyke.matchers.pairs import PairBuffer
from fyke.matchers.paths.marks import Marks, Offer
from fyke.matchers.paths.route import Route, Rules
from fyke.matchers.paths.sweeps import Sweep
from fyke.matchers.stepwise import Progress, Waste
from fyke.native import Struct, Vec, struct


@struct
class Paths(Struct):
    route: Route
    rules: Rules
    progress: Progress
    buffer: PairBuffer

    side: int
    origins: int  # How many nodes pass the test of that side, and how many that of the other.
    goals: int
    most_imbalance: float  # Past this ratio of the two, the side is chosen anew.

    indexed: bool
    marks: Marks
    waste: Waste
    wants_order: bool
    # The result is these pairs, which are in order, with each of the others taken out or put in.
    pairs: Vec[int]
    toggled: Vec[int]
    reach: int  # How many marks there are, or would be.
    most_marks: int
    most_level: int

    # How far the step at hand has come. None of this means anything between steps.
    phase: int
    cursor: int
    sweep: Sweep
    offers: Vec[Offer]  # Those that are on their way, and how many of them have arrived.
    arrived: int
    withdrawn: Vec[Offer]  # Those that the step's deletions end.
    due: Vec[Offer]  # Marks whose successors are yet to hear of them, and how many have been taken.
    taken: int
    lost: Vec[Offer]  # Marks that have been without support.
    gained: Vec[Offer]  # New marks at the far end.
