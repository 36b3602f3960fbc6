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
    # The result is these sorted pairs, with each toggled pair removed if present and added if not.
    pairs: Vec[int]
    toggled: Vec[int]
    reach: int  # How many marks there are, or would be if they were built.
    most_marks: int
    most_level: int

    # The progress of the current step. None of these fields means anything between steps.
    phase: int
    cursor: int
    sweep: Sweep
    offers: Vec[Offer]  # The offers to make or withdraw next, and how many of them are done.
    arrived: int
    withdrawn: Vec[Offer]  # The offers that the step's deletions end.
    due: Vec[Offer]  # Marks whose offers are yet to be listed, and how many have been taken.
    taken: int
    lost: Vec[Offer]  # Marks that have lost their support in this step.
    gained: Vec[Offer]  # New marks at the far end.
