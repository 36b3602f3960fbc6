"""Witnesses for components and keyword search, from what their matchers keep."""

from itertools import pairwise

from fyke.language import Plan
from fyke.language.paths import Repeat
from fyke.language.procedures import StrongComponents
from fyke.matchers.components.matcher import ComponentMatcher
from fyke.matchers.keywords.matcher import KeywordMatcher
from fyke.rows import Row
from fyke.witness.evidence import Evidence


def add_cycles(plan: Plan, matcher: ComponentMatcher, node: int, evidence: Evidence) -> None:
    """Add a cycle through the node and its component's name, and more until they are enough."""
    assert isinstance(plan.procedure, StrongComponents)
    root = matcher.root_of(node)
    path = Repeat(plan.edges[0].walk, 1, None)
    evidence.add([node, root])
    enough = len(evidence) - len({node, root}) + plan.procedure.min_size
    if node != root:
        evidence.walk(path, evidence.walk(path, node, [root]), [node])
    for member in matcher.members(root):
        if len(evidence) >= enough or evidence.truncated:
            break
        if not evidence.has(member):
            evidence.walk(path, evidence.walk(path, root, [member]), [root])


def add_paths(plan: Plan, matcher: KeywordMatcher, root: int, evidence: Evidence) -> None:
    for path in matcher.paths_from(root):
        evidence.add(path)
        for node, child in pairwise(path):
            evidence.walk(plan.edges[0].walk, node, [child])


def find_component(plan: Plan, matcher: ComponentMatcher, row: Row, evidence: Evidence) -> bool:
    node, root = evidence.node_named(row["node"]), evidence.node_named(row["component"])
    if is_row := root != 0 and matcher.root_of(node) == root:
        add_cycles(plan, matcher, node, evidence)
    return is_row


def find_root(plan: Plan, matcher: KeywordMatcher, row: Row, evidence: Evidence) -> bool:
    paths = matcher.paths_from(root := evidence.node_named(row["root"]))
    own: Row = {"root": row["root"], "distances": [len(path) - 1 for path in paths]}
    if "paths" in row:
        own["paths"] = [[*map(evidence.name_of, path)] for path in paths]
    if is_row := own == row and all(paths):
        add_paths(plan, matcher, root, evidence)
    return is_row
