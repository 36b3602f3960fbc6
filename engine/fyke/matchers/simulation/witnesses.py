"""Find witnesses for a simulation's rows, from the nodes that hold each role.

A node's role rests on other nodes' roles, so a witness is closed: each need of each of its pairs is
met inside it. To keep it small, needs are met by nodes that are already in it where possible.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np

from fyke.analysis.roles import roles_of
from fyke.language import Plan
from fyke.language.paths import EITHER_WAY, Hop, Repeat, Test
from fyke.matchers.base import Evidence
from fyke.matchers.simulation.strong import Ints, Subgraph

_PREFERRED = 64  # How many nodes of the witness to try first. Trying all would be quadratic.


def _close(
    plan: Plan, holders: list[Ints], pairs: Iterable[tuple[int, int]], evidence: Evidence
) -> None:
    """Add these pairs and all that they need, and a match for every other node of the pattern."""
    roles = roles_of(plan)
    inside: list[dict[int, None]] = [{} for _ in plan.nodes]

    def add(role: int, node: int) -> None:
        due = [(role, node)]
        inside[role][node] = None
        for role, node in due:
            evidence.add([node])
            for need in roles.needs_of(role):
                known = inside[need.target]
                end = evidence.walk(need.path, node, [*islice(known, _PREFERRED)]) if known else 0
                end = end or evidence.walk(need.path, node, holders[need.target])
                if end != 0 and end not in known:
                    known[end] = None
                    due.append((need.target, end))

    for role, node in pairs:
        add(role, node)
    for role, known in enumerate(inside):
        if not known:
            add(role, int(holders[role][0]))


def find_pair(plan: Plan, holders: list[Ints], row: dict[str, Any], evidence: Evidence) -> bool:
    role = plan.returned.get(row["var"]) if isinstance(row["var"], str) else None
    node = evidence.node_named(row["node"])
    if role is None or node not in holders[role]:
        return False
    _close(plan, holders, [(role, node)], evidence)
    return True


def find_edge(plan: Plan, holders: list[Ints], row: dict[str, Any], evidence: Evidence) -> bool:
    if row["edge"] not in range(len(plan.edges)):
        return False
    edge = plan.edges[int(row["edge"])]
    src, dst = evidence.node_named(row["src"]), evidence.node_named(row["dst"])
    is_held = src in holders[edge.src] and dst in holders[edge.dst]
    if not (is_held and evidence.walk(edge.walk, src, [dst])):
        return False
    _close(plan, holders, [(edge.src, src), (edge.dst, dst)], evidence)
    return True


def find_subgraph(
    plan: Plan,
    subgraphs_with: Callable[[int], Iterable[Subgraph]],
    row: dict[str, Any],
    evidence: Evidence,
) -> bool:
    """Add the row's perfect subgraph, and a walk from its ball's centre to each of its nodes."""
    if not all(isinstance(ids, list) for ids in row.values()):
        return False
    wanted = {
        plan.returned[name]: np.sort([*map(evidence.node_named, ids)]) for name, ids in row.items()
    }
    named = next((nodes[-1] for nodes in wanted.values() if len(nodes)), 0)
    for centre, members in subgraphs_with(named):
        if all(np.array_equal(members[role], nodes) for role, nodes in wanted.items()):
            everyone = np.unique(np.concatenate(members)).tolist()
            evidence.add(everyone)
            for edge in plan.edges:
                evidence.add_edges(edge.walk, members[edge.src], members[edge.dst])
            for node in everyone:
                evidence.walk(Repeat(Hop(Test(), EITHER_WAY), 0, None), centre, [node])
            return True
    return False
