"""The Cypher-style language: from a query's text to a plan that the runtime can maintain.

`parse/` makes a syntax tree, `bind/` resolves its variables and checks its types, and `plan/` turns
it into a logical plan (what is asked) and then a physical plan (which stage computes what).
"""

from fyke.language.plan.matcher_plan import Plan
from fyke.language.plan.physical import QueryPlan
from fyke.language.plan.planner import plan_query

__all__ = ["Plan", "QueryPlan", "plan_query"]
