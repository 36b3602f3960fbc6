"""Describe how a query is maintained, as JSON that also has the plan as a tree of text."""

from collections.abc import Iterator, Mapping
from typing import Any

from fyke.flow.running import Cost
from fyke.language import Plan, QueryPlan
from fyke.language.paths import Hop, text_of
from fyke.language.plan.matcher_plan import Variable
from fyke.language.plan.physical import (
    GroupStage,
    JoinStage,
    MapStage,
    SourceStage,
    Stage,
    inputs_of,
)
from fyke.language.plan.tree import draw_tree, kind_of, written

_UNITS = "B", "KiB", "MiB", "GiB"


def _node(node: Variable) -> dict[str, Any]:
    labels = ["|".join(names) for names in node.labels]
    return {"variable": node.name, "labels": labels, "conditions": written(node.conditions)}


def _matcher(plan: Plan) -> dict[str, Any]:
    if plan.procedure:
        return {"options": plan.procedure.model_dump(mode="json")}
    edges = [
        {
            "variable": edge.name,
            "src": plan.nodes[edge.src].name,
            "dst": plan.nodes[edge.dst].name,
            "directed": edge.directed,
            "types": [name for names in edge.labels for name in names],
            "conditions": written(edge.conditions),
        }
        | ({} if isinstance(edge.walk, Hop) else {"path": text_of(edge.walk)})
        for edge in plan.edges
    ]
    extras = {
        "conditions_in_search": written(plan.guards),
        "looked_up_by": [plan.nodes[node].name for node in plan.demanded],
    }
    described = {"nodes": [*map(_node, plan.nodes)], "edges": edges}
    return described | {name: value for name, value in extras.items() if value}


def _details(stage: Stage, cost: Cost) -> dict[str, Any]:
    match stage:
        case SourceStage(plan=plan):
            return cost.method | _matcher(plan)
        case MapStage(shape=shape):
            return {"conditions": written(shape.conditions)}
        case JoinStage(interval=interval) if interval:
            return {"indexed_conditions": written(interval.conditions)}
        case GroupStage(aggregates=aggregates):
            return {"aggregates": [aggregate.name for aggregate in aggregates]}
    return {}


def _figures(cost: Cost) -> dict[str, Any]:
    shared = {"shared_by": cost.shared_by} if cost.shared_by > 1 else {}
    return {"rows": cost.rows, "memory_bytes": cost.memory_bytes, "seconds": cost.seconds} | shared


def _figures_text(cost: Cost) -> str:
    unit = min(max(cost.memory_bytes.bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    size = f"{cost.memory_bytes / 1024**unit:,.{min(unit, 1)}f} {_UNITS[unit]}"
    shared = f", shared by {cost.shared_by:,} queries" if cost.shared_by > 1 else ""
    rows = "1 row" if cost.rows == 1 else f"{cost.rows:,} rows"
    return f"{rows}, {size}, {1000 * cost.seconds:,.1f} ms{shared}"


def _notes(cost: Cost, *, with_costs: bool) -> Iterator[str]:
    if "algorithm" in cost.method:
        yield cost.method["algorithm"]
    if late := cost.method.get("tested_last"):
        yield f"tests {' AND '.join(late)} last"
    if with_costs:
        yield _figures_text(cost)


def explain(plan: QueryPlan, costs: Mapping[Stage, Cost], *, with_costs: bool) -> dict[str, Any]:
    """Describe a plan. If it has several stages, each is listed with the numbers of its inputs."""
    described = {
        stage: _details(stage, costs[stage]) | (_figures(costs[stage]) if with_costs else {})
        for stage in plan.stages
    }
    how = described[plan.stages[0]]
    if not plan.direct:
        stages = [
            {"stage": kind_of(stage)}
            | described[stage]
            | (
                {"inputs": [*map(plan.stages.index, inputs)]}
                if (inputs := inputs_of(stage))
                else {}
            )
            for stage in plan.stages
        ]
        how = {"algorithm": "dataflow", "stages": stages}
    notes = {stage: [*_notes(cost, with_costs=with_costs)] for stage, cost in costs.items()}
    return {
        "semantics": plan.definition.semantics,
        **how,
        "columns": plan.columns,
        "tree": draw_tree(plan, notes),
    }
