"""Matchers: each keeps one kind of query up to date with the store's log of changes."""

from collections.abc import Callable, Iterable

from fyke.language import Plan
from fyke.language.plan.matcher_plan import Kind
from fyke.matchers.base import Context, Listing, Matcher, Workshop
from fyke.matchers.components.matcher import ComponentMatcher
from fyke.matchers.keywords.matcher import KeywordMatcher
from fyke.matchers.paths.matcher import PathMatcher
from fyke.matchers.simulation.matcher import SimulationMatcher
from fyke.matchers.subgraph.matcher import SubgraphMatcher
from fyke.matchers.subgraph.recomputing import RecomputingMatcher

__all__ = ["Context", "Listing", "Matcher", "Workshop", "matcher_for", "unused_packages"]

_MATCHERS: dict[Kind, Callable[[Plan, Context], Matcher]] = {
    Kind.SUBGRAPH: SubgraphMatcher,
    Kind.SIMULATION: SimulationMatcher,
    Kind.PATH: PathMatcher,
    Kind.COMPONENTS: ComponentMatcher,
    Kind.KEYWORDS: KeywordMatcher,
}


def matcher_for(plan: Plan, context: Context) -> Matcher:
    """A matcher that is yet to be built."""
    if plan.kind is Kind.SUBGRAPH and plan.definition.index == "recompute":
        return RecomputingMatcher(plan, context)
    return _MATCHERS[plan.kind](plan, context)


def unused_packages(plans: Iterable[Plan]) -> tuple[str, ...]:
    """The packages whose kernels none of these plans needs."""
    unused = _MATCHERS.keys() - {plan.kind for plan in plans}
    return tuple(_MATCHERS[kind].__module__.rpartition(".")[0] for kind in unused)
