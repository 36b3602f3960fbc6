"""The state of one simulation. Its arrays are indexed by node, so it is linear in the graph."""

from fyke.matchers.detours import Detours, add_deferred
from fyke.native import Byte, Int32, Struct, UInt32, Vec, kernel, struct
from fyke.native.heap import Ranked
from fyke.native.machine import INT_MAX
from fyke.store.adjacency import prefetch_list
from fyke.store.model import Store
from fyke.views.links import ANYONE, Link, follow
from fyke.views.matches import Matches
from fyke.views.steps import Step
from fyke.views.view import View

NONE = -1
UNCAPPED = INT_MAX
FIRST_LANDMARK = 32  # The first landmark's bit in `goals`, after the bits of the roles.


@struct
class Move(Struct):
    source: Int32
    target: Int32  # A state, or `ARRIVED`.
    test: Int32  # An edge test of the view. For a move that stays, a node test or `NONE`.
    ways: Byte
    back: Byte  # The opposite ways.
    inside: bool  # Whether it stays within its source's stage.


@struct
class State(Struct):
    route: Int32
    row: Int32  # The state's number within its route.
    first_move: Int32
    stop_move: Int32
    # The moves that lead to it, as a range of `Machine.inward`.
    first_inward: Int32
    stop_inward: Int32
    stage: Int32
    cyclic: bool
    unbounded: bool  # Whether it is cyclic and has no cap.
    cap: int
    home: Int32  # If the state only begins walks: the role whose candidates alone have a level.


@struct
class Route(Struct):
    """A path's automaton, from the nodes of a role to a goal: a role or a landmark."""

    role: Int32
    goal: Int32
    start: Int32
    first_move: Int32
    stop_move: Int32
    first_arrival: Int32  # The moves that end it, as a range of `Machine.inward`.
    stop_arrival: Int32
    one_hop: bool
    circular: bool  # For a need, whether its goal's own needs lead back to its role.
    # For a need that landmarks decide: the first state that holds distances to a landmark, the
    # first that holds distances from one, and where its part of `Simulation.histograms` starts.
    to_landmarks: Int32
    from_landmarks: Int32
    first_histogram: Int32


@struct
class Machine(Struct):
    routes: Vec[Route]  # The needs by role, then the pattern's edges, and then the landmarks'.
    first_need: Vec[Int32]  # By role, with one more for the end.
    needs: int
    edge_routes: int  # Two for each edge: along it, and back.
    states: Vec[State]  # The states that have levels come first.
    moves: Vec[Move]
    inward: Vec[Int32]
    kept_states: int
    kept_moves: int
    rows: int  # The most states of any route.
    has_unbounded: bool  # Whether any state that has levels is unbounded.
    any_edge: int  # The edge test that all edges pass.


@struct
class Level(Struct):
    """How a node reaches its goal, starting in one state. A level of zero means out of reach."""

    level: Int32
    offers: Int32  # How many moves lead to a place within reach.
    support: Int32  # How many of those moves offer no more than the level.
    sent: Byte  # The distance last sent to the stage's other places. If unbounded, 1 for any level.
    exported: bool  # Whether the later stages count the place as within reach.
    orphan: bool  # In a capped state: the place has lost its support, and must recount its offers.


@struct
class Item(Struct):
    """A node, with a state, a role or a route."""

    key: Int32
    node: Int32


@struct
class Waiting(Struct):
    item: Item
    below: int  # The next waiting place of the same stage, counted from 1.


@struct
class DistanceChange(Struct):
    item: Item
    old: Int32
    new: Int32


@struct
class Simulation(Struct):
    view: View
    machine: Machine

    # By node, as sets of roles. `fits` also has the tests that paths make of nodes.
    fits: Vec[UInt32]
    held: Vec[UInt32]
    previous: Vec[UInt32]  # The roles held at the end of the last step.
    goals: Vec[int]  # The held roles and landmarks that the levels have counted so far.
    reasons: Vec[Byte]  # By node and role, the need that a failed candidate failed on.
    held_counts: Vec[int]  # By role.

    levels: Vec[Level]  # By node and kept state.
    stage_tops: Vec[int]
    waiting: Vec[Waiting]
    batch: Vec[Item]
    nearest_first: Vec[Ranked]
    has_unsupported: bool  # Whether any place has lost its support since the last repair.
    highest: int  # No level is higher.
    # How far the repair of the levels has come: its stage, its pass, and its place in the batch.
    stage: int
    stage_pass: int
    visited: int
    detours: Detours

    landmarks: Vec[Int32]
    # For each need and landmark: the least distance to a node of the need's goal, and then how many
    # such nodes lie at each distance.
    histograms: Vec[Int32]
    distance_changes: Vec[DistanceChange]

    step: Step
    probe_work: int  # The work left for showing that edges of the step are harmless.
    phase: int
    gaining: bool  # Whether the flipped pairs have been gained, or lost.
    searched_need: int
    flipped: Vec[Item]  # Pairs whose `goals` lag behind `held`.
    to_assume: Vec[Item]  # Failed pairs that may hold now.
    to_verify: Vec[Item]  # Needs, each with a node that holds its role and may not meet it.
    touched: Vec[Int32]  # Nodes whose `held` has changed in this step.

    seen: Vec[Byte]  # By node and row.
    frontier: Vec[Item]
    reached: Vec[Int32]
    pruned: bool
    is_searching: bool
    ahead: Vec[Item]
    links: Vec[Link]

    work: int
    most_work: int  # A pass pauses when `work` reaches this.
    cursor: int  # The position at which a paused pass resumes.


@kernel
def role_count(sim: Simulation) -> int:
    return len(sim.held_counts)


@kernel
def begin_slice(sim: Simulation, matches: Matches) -> None:
    sim.most_work = sim.work + matches.work_left


@kernel
def must_stop(sim: Simulation) -> bool:
    return sim.work >= sim.most_work


@kernel
def end_slice(sim: Simulation, matches: Matches, is_done: bool) -> bool:
    matches.work_left = sim.most_work - sim.work
    return is_done


@kernel
def add_item(items: Vec[Item], key: int, node: int) -> None:
    item = items.add()
    item.key, item.node = key, node


@kernel
def level_of(sim: Simulation, state: int, node: int) -> Level:
    return sim.levels[node * sim.machine.kept_states + state]


@kernel
def make_room(sim: Simulation, store: Store) -> None:
    """Lengthen the arrays to cover every node."""
    nodes = len(store.nodes)
    if nodes > len(sim.fits):
        sim.fits.resize(nodes)
        sim.held.resize(nodes)
        sim.previous.resize(nodes)
        sim.reasons.resize(nodes * role_count(sim))
        sim.seen.resize(nodes * sim.machine.rows)


@kernel
def neighbours(sim: Simulation, store: Store, test: int, ways: int, node: int) -> int:
    """Fill `sim.links` with a node's edges that pass a test, and count them."""
    sim.work += follow(sim.view, store, test, ways, node, ANYONE, sim.links)
    add_deferred(sim.detours, test, ways, node, sim.links)
    return len(sim.links)


@kernel
def prefetch_items(store: Store, items: Vec[Item], at: int) -> None:
    """Prefetch the edges of the nodes a few items after this one."""
    last = len(items) - 1
    store.adjacency.first.prefetch(items[min(at + 8, last)].node)
    prefetch_list(store.adjacency, items[min(at + 4, last)].node)
