"""The Cypher-style language: from text to a syntax tree, to relations, and to stages."""

from fyke.language.plan import Plan
from fyke.language.planner import plan_query
from fyke.language.stages import QueryPlan

__all__ = ["Plan", "QueryPlan", "plan_query"]
