"""From a definition to its stages: parse, bind, translate to relations, and place the work."""

from collections.abc import Mapping
from dataclasses import replace

from fyke.definition import SIMULATIONS, Definition
from fyke.errors import QueryError
from fyke.language import effort, types
from fyke.language.algebra import LogicalPlan, Translator
from fyke.language.binding import Binder
from fyke.language.carrying import Carriage
from fyke.language.checking import nearest
from fyke.language.fields import check_fields
from fyke.language.parser import parse
from fyke.language.relations import Relation
from fyke.language.simulations import plan_simulation
from fyke.language.stages import QueryPlan, Shape, SourceStage, in_order
from fyke.language.staging import Stager
from fyke.language.syntax import NOWHERE, Expression, Slot


def plan_query(definition: Definition) -> QueryPlan:
    """Raises `QueryError` for whatever cannot be maintained exactly."""
    with effort.bounded():
        return _plan(definition)


def _plan(definition: Definition) -> QueryPlan:
    if definition.semantics in SIMULATIONS:
        pattern = plan_simulation(definition, parse(definition.query, definition.params))
        stage = SourceStage(pattern, Shape(values=pattern.columns))
        Carriage([stage], frozenset()).load(stage)
        plan = QueryPlan(definition, list(pattern.columns), [stage], list(pattern.columns))
    else:
        relation, columns, binder, key = relation_of(definition)
        plan = replace(plan_relation(definition, relation, columns, binder), key=key)
    check_fields(definition, plan.direct.kind if plan.direct else None)
    for name in definition.key or ():
        if name not in plan.columns:
            advice = nearest(name, plan.columns) or f"; it has {', '.join(plan.columns)}"
            raise QueryError(f"key: the query has no column {name!r}{advice}")
    return plan if definition.key is None else replace(plan, key=definition.key)


def relation_of(definition: Definition) -> LogicalPlan:
    binder = Binder(definition.semantics)
    query = parse(definition.query, definition.params)
    return Translator(binder, definition.semantics).query(query)


def plan_relation(
    definition: Definition, relation: Relation, columns: Mapping[str, str], binder: Binder
) -> QueryPlan:
    elements = frozenset(name for name, kind in binder.types.items() if kind in types.ELEMENT)
    # A variable may be returned twice, so a column that repeats one gets a name of its own.
    values: dict[str, Expression] = {}
    for slot in columns.values():
        values[binder.declare("", types.ANY) if slot in values else slot] = Slot(NOWHERE, slot)
    # Only staging shows which of a procedure's nodes must carry something. If any do, stage again.
    attached: list[str] = []
    while True:
        stages = in_order(Stager(definition, attached).stage(relation, Shape(values={**values})))
        carriage = Carriage(stages, elements)
        plan = QueryPlan(definition, list(columns), stages, key=list(columns))
        yielded = [
            each.name for own in plan.sources if own.plan.procedure for each in own.plan.match
        ]
        if attached or not (attached := [name for name in yielded if carriage.of(name)]):
            break
    for source in plan.sources:
        carriage.load(source)
        names = columns if plan.direct else map(str, range(len(source.shape.expressions)))
        source.plan = replace(
            source.plan, columns=dict(zip(names, source.shape.expressions, strict=True))
        )
    return plan
