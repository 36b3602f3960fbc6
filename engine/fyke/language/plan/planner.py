"""Plan a definition: parse and bind its text, then make the logical and the physical plan."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from fyke.definition import SIMULATIONS, Definition
from fyke.errors import QueryError
from fyke.language import effort
from fyke.language.bind import types
from fyke.language.bind.binder import Binder
from fyke.language.bind.checker import nearest
from fyke.language.parse.parser import parse
from fyke.language.plan.captures import Captures
from fyke.language.plan.logical import Relation
from fyke.language.plan.logical_planner import LogicalPlan, LogicalPlanner
from fyke.language.plan.matcher_plan import Kind, Plan
from fyke.language.plan.optimizations import ALL, NONE, Optimization, allowed_by
from fyke.language.plan.physical import QueryPlan, Shape, SourceStage, in_order
from fyke.language.plan.physical_planner import PhysicalPlanner
from fyke.language.plan.rewriter import Rewriter
from fyke.language.plan.simulations import PATH_SEMANTICS, plan_simulation
from fyke.language.procedures import PROCEDURES
from fyke.language.syntax import NOWHERE, Expression, Slot

_BINDINGS = "distinct_edges", "isomorphism", "homomorphism"
_WITH_PATHS = "simulation", "dual_simulation"
# What each index is for: a pattern's semantics, beside the procedures that declare it.
_INDEXES = {
    "dcs": _BINDINGS,
    "none": _BINDINGS,
    "landmarks": _WITH_PATHS,
    "distances": SIMULATIONS,
}


def plan_query(definition: Definition, optimizations: Optimization = ALL) -> QueryPlan:
    """Raises `QueryError` for whatever cannot be maintained exactly."""
    # A rewrite can multiply a query's patterns, so a limit counts only for the query as written.
    with suppress(QueryError), effort.bounded():
        return _plan(definition, optimizations & allowed_by(definition))
    with effort.bounded():
        return _plan(definition, NONE)


def _plan(definition: Definition, optimizations: Optimization) -> QueryPlan:
    if definition.semantics in SIMULATIONS:
        pattern = plan_simulation(definition, parse(definition.query, definition.params))
        stage = SourceStage(pattern, Shape(values=pattern.columns))
        Captures([stage], frozenset()).annotate(stage)
        plan = QueryPlan(definition, list(pattern.columns), [stage], list(pattern.columns))
    else:
        relation, columns, binder, key = logical_plan(definition, optimizations)
        plan = replace(physical_plan(definition, relation, columns, binder, optimizations), key=key)
    _check_fields(definition, plan.direct)
    for name in definition.key or ():
        if name not in plan.columns:
            advice = nearest(name, plan.columns) or f"; it has {', '.join(plan.columns)}"
            raise QueryError(f"key: the query has no column {name!r}{advice}")
    return plan if definition.key is None else replace(plan, key=definition.key or plan.columns)


def logical_plan(definition: Definition, optimizations: Optimization) -> LogicalPlan:
    binder = Binder(definition.semantics)
    query = parse(definition.query, definition.params)
    plan = LogicalPlanner(binder, definition.semantics, optimizations).query(query)
    if not optimizations:
        return plan
    rewriter = Rewriter(definition.semantics, optimizations)
    return plan._replace(relation=rewriter.rewritten(plan.relation, plan.columns.values()))


def physical_plan(
    definition: Definition,
    relation: Relation,
    columns: Mapping[str, str],
    binder: Binder,
    optimizations: Optimization,
) -> QueryPlan:
    elements = frozenset(name for name, kind in binder.types.items() if kind in types.ELEMENT)
    nodes = {name for name in elements if binder.types[name] is types.NODE}
    # A variable may be returned twice, so a column that repeats one gets a name of its own.
    values: dict[str, Expression] = {}
    for slot in columns.values():
        values[binder.declare("", types.ANY) if slot in values else slot] = Slot(NOWHERE, slot)
    # Only a physical plan shows which of a procedure's nodes capture anything. If any do, plan
    # again.
    attached: list[str] = []
    while True:
        planner = PhysicalPlanner(definition, optimizations, nodes, attached)
        stages = in_order(planner.stage(relation, Shape(values={**values})))
        captures = Captures(stages, elements)
        plan = QueryPlan(definition, list(columns), stages, key=list(columns))
        yielded = [
            node.name
            for source in plan.sources
            if source.plan.procedure
            for node in source.plan.match
        ]
        if attached or not (attached := [name for name in yielded if captures.of(name)]):
            break
    for source in plan.sources:
        captures.annotate(source)
        names = columns if plan.direct else map(str, range(len(source.shape.expressions)))
        source.plan = replace(
            source.plan, columns=dict(zip(names, source.shape.expressions, strict=True))
        )
    return plan


def _check_fields(definition: Definition, plan: Plan | None) -> None:
    """Refuse an `index` or a `result_graph` that the query cannot take.

    `plan` is that of the query's one matcher, or None if the query has more stages.
    """
    index, semantics = definition.index, definition.semantics
    subject: str = plan.kind.value if plan and plan.kind is Kind.PATH else semantics
    subject = plan.procedure.name if plan and plan.procedure else subject
    procedures = [name for name, procedure in PROCEDURES.items() if index in procedure.indexes]
    supported = [*_INDEXES.get(index, ()), *procedures]
    if supported and subject not in supported:
        raise QueryError(
            f"the index {index!r} is not supported for {subject}; it is for {', '.join(supported)}"
        )
    if definition.result_graph and semantics not in _WITH_PATHS:
        raise QueryError(f"result_graph is not supported under {semantics}; {PATH_SEMANTICS}")
