"""The Cypher-style language: text to a syntax tree, and the tree to a plan."""

from fyke.language.plan import Plan
from fyke.language.planner import plan_query

__all__ = ["Plan", "plan_query"]
