"""Describe how a query is maintained, as JSON."""

from collections.abc import Sequence
from typing import Any

from fyke.language import Plan, QueryPlan
from fyke.language.paths import Hop, text_of
from fyke.language.plan.bounds import IMPLIED
from fyke.language.plan.matcher_plan import Variable
from fyke.language.plan.physical import (
    GroupStage,
    JoinStage,
    MapStage,
    SourceStage,
    Stage,
    UnionStage,
    inputs_of,
)
from fyke.language.syntax import Expression
from fyke.matchers import Matcher


def _texts(conditions: Sequence[Expression]) -> list[str]:
    written = (part for part in conditions if getattr(part, "name", "") != IMPLIED)
    return [condition.place.text for condition in written if condition.place.text]


def _node(node: Variable) -> dict[str, Any]:
    labels = ["|".join(names) for names in node.labels]
    return {"variable": node.name, "labels": labels, "conditions": _texts(node.conditions)}


def _matcher(plan: Plan, matcher: Matcher) -> dict[str, Any]:
    if plan.procedure:
        return matcher.explain() | {"options": plan.procedure.model_dump(mode="json")}
    edges = [
        {
            "variable": edge.name,
            "src": plan.nodes[edge.src].name,
            "dst": plan.nodes[edge.dst].name,
            "directed": edge.directed,
            "types": [name for names in edge.labels for name in names],
            "conditions": _texts(edge.conditions),
        }
        | ({} if isinstance(edge.walk, Hop) else {"path": text_of(edge.walk)})
        for edge in plan.edges
    ]
    guards = {"conditions_in_search": _texts(plan.guards)} if plan.guards else {}
    return matcher.explain() | {"nodes": [*map(_node, plan.nodes)], "edges": edges} | guards


def _stage(stage: Stage) -> dict[str, Any]:
    match stage:
        case MapStage(unnest=unnest, shape=shape):
            return {
                "stage": "unwind" if unnest else "project",
                "conditions": _texts(shape.conditions),
            }
        case JoinStage(mode=mode):
            return {"stage": f"{mode.name.lower()} join"}
        case GroupStage(aggregates=aggregates):
            return {"stage": "group", "aggregates": [aggregate.name for aggregate in aggregates]}
    return {"stage": "union" if isinstance(stage, UnionStage) else "one row"}


def explain(plan: QueryPlan, matchers: Sequence[Matcher]) -> dict[str, Any]:
    """Describe a plan. If it has several stages, each is listed with the numbers of its inputs."""
    described: dict[Stage, dict[str, Any]] = {
        source: _matcher(source.plan, matcher)
        for source, matcher in zip(plan.sources, matchers, strict=True)
    }
    if plan.direct:
        how = described[plan.stages[0]]
    else:
        stages = [
            {"stage": "match"} | described[stage]
            if isinstance(stage, SourceStage)
            else _stage(stage) | {"inputs": [*map(plan.stages.index, inputs_of(stage))]}
            for stage in plan.stages
        ]
        how = {"algorithm": "dataflow", "stages": stages}
    return {"semantics": plan.definition.semantics, **how, "columns": plan.columns}
