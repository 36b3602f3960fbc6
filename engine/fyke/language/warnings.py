"""Point out the names in a query that are probably slips."""

from collections.abc import Callable, Iterator

from fyke.language.checking import nearest
from fyke.language.stages import QueryPlan
from fyke.language.syntax import Carried, Read, parts
from fyke.spans import EVERY_TYPE

LABEL, TYPE, PROPERTY = "label", "edge type", "property"


def _names(plan: QueryPlan) -> Iterator[tuple[str, str]]:
    for source in plan.sources:
        for test, is_edge in source.plan.tests:
            yield from (
                (TYPE if is_edge else LABEL, name) for names in test.labels for name in names
            )
    for part in parts(*plan.expressions()):
        if isinstance(part, Read):
            keys = sorted(Carried.for_reads([part]).keys)
            yield from ((PROPERTY, key) for key in keys if key not in ("id", "ts"))
    window = plan.definition.window
    yield from (
        (TYPE, name) for name in (window if isinstance(window, dict) else ()) if name != EVERY_TYPE
    )


def unknown_names(plan: QueryPlan, held: Callable[[str], list[str]]) -> list[str]:
    """`held` lists the names of one kind that the graph has ever had."""
    known = {kind: held(kind) for kind in (LABEL, TYPE, PROPERTY)}
    return [
        f"the graph has never held the {kind} {name}{nearest(name, known[kind])}"
        for kind, name in dict.fromkeys(_names(plan))
        if name not in known[kind]
    ]
