"""Matchers: each keeps one kind of query up to date with the store's log of changes.

This is the only module that names them all. `base` says what a matcher must offer.
"""

from collections.abc import Callable, Iterable

from fyke.language import Plan, procedures
from fyke.language.plan.matcher_plan import Kind
from fyke.matchers.base import Context, Listing, Matcher, ProcedureMatcher, Runtime
from fyke.matchers.components.matcher import ComponentMatcher
from fyke.matchers.keywords.matcher import KeywordMatcher
from fyke.matchers.paths.matcher import PathMatcher
from fyke.matchers.simulation.matcher import SimulationMatcher
from fyke.matchers.subgraph.matcher import subgraph_matcher

__all__ = ["Context", "Listing", "Matcher", "Runtime", "matcher_for", "unused_packages"]

_PATTERNS: dict[Kind, Callable[[Plan, Context], Matcher]] = {
    Kind.SUBGRAPH: subgraph_matcher,
    Kind.SIMULATION: SimulationMatcher,
    Kind.PATH: PathMatcher,
}
_PROCEDURES: dict[type[procedures.Procedure], Callable[[Plan, Context], ProcedureMatcher]] = {
    procedures.StrongComponents: ComponentMatcher,
    procedures.KeywordSearch: KeywordMatcher,
}


def matcher_for(plan: Plan) -> Callable[[Plan, Context], Matcher]:
    """Return the constructor of the matcher that maintains a plan."""
    return _PROCEDURES[type(plan.procedure)] if plan.procedure else _PATTERNS[plan.kind]


def unused_packages(plans: Iterable[Plan]) -> tuple[str, ...]:
    """Return the matchers' packages whose kernels none of these plans needs."""
    unused = {*_PATTERNS.values(), *_PROCEDURES.values()} - {*map(matcher_for, plans)}
    return tuple(make.__module__.rpartition(".")[0] for make in unused)
