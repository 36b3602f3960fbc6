"""Describe a simulation pattern as roles and their needs, and minimise it.

A node fits a role if it passes the role's test and, for each of the role's needs, a walk from it
spells the need's path and ends at a node that fits the need's target. Simulation gives each pattern
edge a need at its source. Dual simulation, and an undirected edge, give one at its target too.

Papers: minQ, in Ma, Cao, Fan, Huai and Wo, "Capturing Topology in Graph Pattern Matching", section
4.2; minPQs, in Fan, Li, Ma, Tang and Wu, "Adding regular expressions to graph reachability and
pattern queries", section 3.2. Unlike minPQs this removes no role, since each has rows of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

from fyke.analysis.implication import implies
from fyke.analysis.inclusion import includes
from fyke.language import Plan
from fyke.language.paths import Path, Test, reverse


class Need(NamedTuple):
    role: int
    path: Path
    target: int


@dataclass(frozen=True)
class Roles:
    tests: list[Test]
    needs: list[Need]  # In the order of their roles.
    of_node: list[int]  # The role of each of the pattern's nodes.

    def needs_of(self, role: int) -> list[Need]:
        return [need for need in self.needs if need.role == role]


def roles_of(plan: Plan) -> Roles:
    """One role for each node of the pattern as it is written."""
    needs = []
    for edge in plan.edges:
        needs.append(Need(edge.src, edge.walk, edge.dst))
        if plan.semantics != "simulation" or not edge.directed:
            needs.append(Need(edge.dst, reverse(edge.walk), edge.src))
    needs.sort(key=lambda need: need.role)
    return Roles([node.test for node in plan.nodes], needs, list(range(len(plan.nodes))))


def narrower_roles(one: Roles, other: Roles) -> set[tuple[int, int]]:
    """The pairs (role of one, role of other) where a node that fits the first fits the second."""
    pairs = {
        (role, wider)
        for role, known in enumerate(one.tests)
        for wider, wanted in enumerate(other.tests)
        if implies(known, wanted)
    }
    while broken := {
        (role, wider)
        for role, wider in pairs
        for wanted in other.needs_of(wider)
        if not any(meets(need, wanted, pairs) for need in one.needs_of(role))
    }:
        pairs -= broken
    return pairs


def meets(need: Need, wanted: Need, narrower: set[tuple[int, int]]) -> bool:
    """Whether every node that satisfies `need` also satisfies `wanted`."""
    return (need.target, wanted.target) in narrower and includes(wanted.path, need.path)


def minimise(roles: Roles) -> Roles:
    """Merge the roles that the same nodes fit, and drop each need that another one meets."""
    narrower, count = narrower_roles(roles, roles), len(roles.tests)
    twins = [
        min(twin for twin in range(count) if {(role, twin), (twin, role)} <= narrower)
        for role in range(count)
    ]
    number = {role: place for place, role in enumerate(sorted(set(twins)))}
    needs = []
    for role in number:
        kept: list[Need] = []
        for need in roles.needs_of(role):
            if not any(meets(earlier, need, narrower) for earlier in kept):
                kept = [earlier for earlier in kept if not meets(need, earlier, narrower)] + [need]
        needs += [Need(number[role], need.path, number[twins[need.target]]) for need in kept]
    tests = [roles.tests[role] for role in number]
    return Roles(tests, needs, [number[twins[role]] for role in roles.of_node])
