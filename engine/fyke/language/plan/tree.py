"""Draw a physical plan as a tree of text: the result at the top, and each stage over its inputs."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from fyke.language.folding import NEGATED
from fyke.language.paths import Hop, text_of
from fyke.language.plan.bounds import is_implied
from fyke.language.plan.inequalities import time_gaps
from fyke.language.plan.matcher_plan import PatternEdge, Plan
from fyke.language.plan.optimizations import Optimization
from fyke.language.plan.physical import (
    GroupStage,
    JoinStage,
    MapStage,
    QueryPlan,
    SourceStage,
    Stage,
    UnionStage,
    feeders_of,
)
from fyke.language.syntax import Expression, Operation, Operator, Read, Slot


def written(conditions: Iterable[Expression]) -> list[str]:
    """The text of each condition that the query has, leaving out those that planning added."""
    return [
        "NOT " * (isinstance(each, Operation) and each.name == NEGATED) + each.place.text
        for each in conditions
        if each.place.text and not is_implied(each)
    ]


def kind_of(stage: Stage) -> str:
    match stage:
        case SourceStage():
            return "match"
        case MapStage(unnest=unnest):
            return "unwind" if unnest else "project"
        case JoinStage(mode=mode):
            return f"{mode.name.lower()} join"
        case GroupStage():
            return "group"
    return "union" if isinstance(stage, UnionStage) else "one row"


def draw_tree(plan: QueryPlan, notes: Mapping[Stage, Sequence[str]]) -> str:
    """Each stage has its number in the plan, and its `notes` in brackets."""
    numbers, drawn = {stage: at for at, stage in enumerate(plan.stages)}, set[Stage]()
    lines, pending = [f"return {', '.join(plan.columns)}".strip()], [(plan.stages[-1], "", True)]
    while pending:
        stage, margin, is_last = pending.pop()
        opening = f"{margin}{'└─' if is_last else '├─'} {numbers[stage]}. "
        if stage in drawn:
            lines.append(f"{opening}as above")
            continue
        drawn.add(stage)
        heading, *details = _lines(stage, numbers)
        inputs = feeders_of(stage)
        margin += "   " if is_last else "│  "
        lines.append(opening + heading + (f"  [{'; '.join(notes[stage])}]" if notes[stage] else ""))
        lines += [f"{margin}{'│' if inputs else ' '}    {detail}" for detail in details]
        pending += [(each, margin, at == 0) for at, each in enumerate(inputs[::-1])]
    return "\n".join(lines)


def _shown(variable: str) -> str:
    """A variable's name without the suffix that made it unique. One that had no name gets `_`."""
    name, _, number = variable.partition("#")
    return name or f"_{number}"


def _where(conditions: Iterable[Expression], word: str = "where") -> Iterator[str]:
    if texts := dict.fromkeys(" ".join(text.split()) for text in written(conditions)):
        yield f"{word} {' AND '.join(texts)}"


def _lines(stage: Stage, numbers: Mapping[Stage, int]) -> Iterator[str]:
    kind = kind_of(stage)
    match stage:
        case SourceStage(plan=plan, shape=shape, demand=demand):
            yield f"call {plan.procedure.name}" if plan.procedure else f"{kind} {_pattern(plan)}"
            tests = [test for each in (*plan.nodes, *plan.edges) for test in each.conditions]
            yield from _where([*tests, *plan.guards, *shape.conditions])
            yield from _methods(plan)
            if demand:
                names = " and ".join(map(_shown, demand.places))
                yield f"only for each {names} that stage {numbers[demand.rows]} has"
        case MapStage(shape=shape, unnest=unnest):
            yield f"{kind} {unnest[1].place.brief} as {_shown(unnest[0])}" if unnest else kind
            yield from _where(shape.conditions)
        case JoinStage(left=left, interval=interval):
            keys = ", ".join(_keys(left))
            yield f"{kind} on {keys}" if keys else kind
            yield from _where(interval.conditions if interval else (), "indexed by")
        case GroupStage(keys=keys, aggregates=aggregates):
            distinct = (
                " distinct" * (call.operator is Operator.CALL_DISTINCT) for call in aggregates
            )
            calls = ", ".join(
                call.name + word for call, word in zip(aggregates, distinct, strict=True)
            )
            yield (
                kind
                + (f" by {', '.join(map(_shown, keys))}" if keys else "")
                + (calls and f": {calls}")
            )
        case _:
            yield kind


def _keys(stage: Stage) -> Iterator[str]:
    if isinstance(stage, UnionStage):
        yield from _keys(stage.inputs[0])
    for key in stage.shape.keys if isinstance(stage, SourceStage | MapStage) else ():
        match key.value:
            case Slot(name=name) | Read(variable=name, key=""):
                yield _shown(name)
            case value:
                yield value.place.brief or "a value"


def _methods(plan: Plan) -> Iterator[str]:
    is_timed = Optimization.TIME_ORDER in plan.optimizations
    if is_timed and time_gaps(plan.guards, {edge.name for edge in plan.edges}):
        yield "reaches a hub's edges by their times"
    if plan.unread_end is not None:
        yield f"one mark a node, whichever {_shown(plan.nodes[plan.unread_end].name)} reaches it"


def _pattern(plan: Plan) -> str:
    """Write the edges as chains, in which each goes on from the node that the last one reached."""
    chains: list[list[int | str]] = []
    for edge, following in zip(plan.edges, [*plan.edges[1:], None], strict=False):
        if not chains or chains[-1][-1] not in (edge.src, edge.dst):
            is_backward = following is not None and edge.dst not in (following.src, following.dst)
            chains.append([edge.dst if is_backward else edge.src])
        is_forward = chains[-1][-1] == edge.src
        chains[-1] += _arrow(edge, is_forward=is_forward), edge.dst if is_forward else edge.src
    uses = Counter(part for chain in chains for part in chain)
    chains += [[node] for node in range(len(plan.nodes)) if node not in uses]
    shown: set[int] = set()

    def text(part: int | str) -> str:
        if isinstance(part, str):
            return part
        node = plan.nodes[part]
        is_named = not node.name.startswith("#") or uses[part] > 1 or part in plan.demanded
        labels = dict.fromkeys([] if part in shown else node.labels)
        shown.add(part)
        return f"({_shown(node.name) * is_named}{''.join(':' + '|'.join(each) for each in labels)})"

    return ", ".join("".join(map(text, chain)) for chain in chains)


def _arrow(edge: PatternEdge, *, is_forward: bool) -> str:
    if isinstance(edge.walk, Hop) and not edge.expression:
        name = "" if edge.name.startswith("#") else _shown(edge.name)
        inside = name + "".join(":" + "|".join(names) for names in edge.labels)
        middle = f"-[{inside}]-" if inside else "--"
    else:
        middle = f"-/ {text_of(edge.walk)} /-"
    return middle if not edge.directed else f"{middle}>" if is_forward else f"<{middle}"
