"""Witnesses for components and keyword search, from what their matchers keep."""

from itertools import pairwise

from fyke.language import Plan
from fyke.language.paths import Repeat
from fyke.language.procedures import KeywordSearch, StrongComponents
from fyke.matchers.components.matcher import ComponentMatcher
from fyke.matchers.keywords.matcher import KeywordMatcher
from fyke.rows import Row
from fyke.witness.evidence import Evidence


def find_cycles(plan: Plan, matcher: ComponentMatcher, row: Row, evidence: Evidence) -> bool:
    """Add a cycle through the node and its component's name, and more until they are enough."""
    assert isinstance(plan.procedure, StrongComponents)
    node, root = evidence.node_named(row["node"]), evidence.node_named(row["component"])
    if root == 0 or matcher.root_of(node) != root:
        return False
    path = Repeat(plan.edges[0].walk, 1, None)
    evidence.add([node])
    if node != root:
        evidence.walk(path, evidence.walk(path, node, [root]), [node])
    for member in matcher.members(root):
        if len(evidence) >= plan.procedure.min_size or evidence.truncated:
            break
        if not evidence.has(member):
            evidence.walk(path, evidence.walk(path, root, [member]), [root])
    return True


def find_keyword_paths(plan: Plan, matcher: KeywordMatcher, row: Row, evidence: Evidence) -> bool:
    assert isinstance(plan.procedure, KeywordSearch)
    paths = matcher.paths_from(evidence.node_named(row["root"]))
    own: Row = {"root": row["root"], "distances": [len(path) - 1 for path in paths]}
    if plan.procedure.paths:
        own["paths"] = [[*map(evidence.name_of, path)] for path in paths]
    if own != row or not all(paths):
        return False
    for path in paths:
        evidence.add(path)
        for node, child in pairwise(path):
            evidence.walk(plan.edges[0].walk, node, [child])
    return True
