"""The dataflow between a query's matchers and its rows: projections, joins, groups and the result.

A signed row is a row with a count of copies, which is negative for a retraction. Each stage takes
the signed rows of a slice of steps, in order, and emits its own. Python runs once for each stage
and slice. After the matchers, no stage reads the graph except for ids and names.
"""

from typing import TypeAlias

from fyke.flow.direct import Direct
from fyke.flow.staged import Flow
from fyke.language import QueryPlan
from fyke.matchers import Context

__all__ = ["Body", "Direct", "Flow", "body_for"]

Body: TypeAlias = Direct | Flow


def body_for(plan: QueryPlan, context: Context) -> Body:
    """Make the object that runs a plan. The caller must then call its `build`."""
    if direct := plan.direct:
        return Direct(direct, context)
    return Flow(plan, context)
