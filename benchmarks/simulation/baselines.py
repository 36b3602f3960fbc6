"""Kernels that only the benchmarks run: SplitMatch, and the landmarks' upkeep on its own.

SplitMatch is that of Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability
and pattern queries", section 5.2. It keeps the nodes in blocks that hold the same roles, and splits
a block when some of its nodes fail a need. It searches the graph with JoinMatch's own kernel.
"""

from fyke.matchers.simulation import landmarks, levels, offers
from fyke.matchers.simulation.rebuilding import find_meeting
from fyke.matchers.simulation.reduction import read_changes, reduce_step
from fyke.matchers.simulation.state import Simulation, role_count
from fyke.native import Int32, Struct, Vec, entry, kernel, struct
from fyke.native.machine import INT_MAX
from fyke.store.model import Store


@struct
class Block(Struct):
    first: int
    stop: int
    roles: int


@struct
class Partition(Struct):
    nodes: Vec[Int32]
    blocks: Vec[Block]
    due: Vec[Int32]


@kernel
def _split(partition: Partition, sim: Simulation, role: int, by_seen: bool) -> int:
    """Move the nodes that fail out of each block that holds a role. Count them."""
    nodes, failed = partition.nodes, 0
    for number in range(len(partition.blocks)):
        block = partition.blocks[number]
        kept, stop, roles = block.first, block.stop, block.roles & ~(1 << role)
        if roles != block.roles:
            for at in range(block.first, stop):
                node = nodes[at]
                if sim.seen[node * sim.machine.rows] if by_seen else sim.fits[node] >> role & 1:
                    nodes[at], nodes[kept] = nodes[kept], node
                    kept += 1
                else:
                    sim.held[node] &= ~(1 << role)
            block.stop, failed = kept, failed + stop - kept
            if kept < stop:
                rest = partition.blocks.add()
                rest.first, rest.stop, rest.roles = kept, stop, roles
    return failed


@entry
def split_match(partition: Partition, sim: Simulation, store: Store) -> None:
    """Refine the candidates that `find_candidates` has held."""
    machine, due, sim.most_work = sim.machine, partition.due, INT_MAX
    for node in range(len(sim.held)):
        if sim.held[node] != 0:
            partition.nodes.push(node)
    whole = partition.blocks.add()
    whole.stop, whole.roles = len(partition.nodes), (1 << role_count(sim)) - 1
    for role in range(role_count(sim)):
        _split(partition, sim, role, False)
    for _ in range(machine.needs):
        due.push(1)
    number = idle = 0
    while idle < machine.needs:
        number, idle = (number + 1) % machine.needs, idle + 1
        if due[number]:
            need, due[number], idle = machine.routes[number], 0, 0
            find_meeting(sim, store, need)
            for at in range(len(sim.reached)):
                sim.seen[sim.reached[at] * machine.rows] = 1
            failed = _split(partition, sim, need.role, True)
            sim.held_counts[need.role] -= failed
            for at in range(len(sim.reached)):
                sim.seen[sim.reached[at] * machine.rows] = 0
            for other in range(machine.needs):
                due[other] |= failed != 0 and machine.routes[other].goal == need.role


@entry
def keep_landmarks(sim: Simulation, store: Store, first: int, stop: int) -> None:
    """IncLM: bring the distance vectors past the changes between two stamps."""
    sim.most_work = INT_MAX
    read_changes(sim, store, first, stop)
    reduce_step(sim)
    for at in range(len(sim.step.edges)):
        offers.count_edge(sim, at)
    levels.repair(sim, store)
    landmarks.count_distance_changes(sim)
