"""The Cypher-style language: from text to a syntax tree, to relations, and to stages."""

from fyke.language.plan.matcher_plan import Plan
from fyke.language.plan.physical import QueryPlan
from fyke.language.plan.planner import plan_query

__all__ = ["Plan", "QueryPlan", "plan_query"]
