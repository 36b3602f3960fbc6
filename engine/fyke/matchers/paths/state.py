"""The state of one standing path query."""

from fyke.matchers.pairs import Outbox
from fyke.matchers.paths.marks import Mark, Marks
from fyke.matchers.paths.route import Route
from fyke.matchers.paths.rules import Rules
from fyke.matchers.paths.sweeps import Sweep
from fyke.matchers.stepwise import Progress
from fyke.native import Struct, Vec, struct
from fyke.native.heap import Ranked


@struct
class Paths(Struct):
    route: Route
    rules: Rules
    progress: Progress
    outbox: Outbox

    side: int
    origins: int  # How many nodes pass the test of that side, and how many that of the other.
    goals: int
    most_imbalance: float  # Past this ratio of the two, the side is chosen anew.

    indexed: bool
    marks: Marks
    # The result is these pairs, which are in order, with each of the others taken out or put in.
    pairs: Vec[int]
    toggled: Vec[int]
    reach: int  # How many marks there are, or would be.
    most_marks: int

    # Room to work in, which means nothing between steps.
    sweep: Sweep
    queue: Vec[Ranked]
    crossings: Vec[Mark]
    lost: Vec[Mark]
    gained: Vec[int]
