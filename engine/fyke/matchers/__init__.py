"""Matchers: each keeps one kind of query up to date with the store's log of changes."""

from collections.abc import Iterable

from fyke.definition import SIMULATIONS
from fyke.language import Plan
from fyke.matchers.base import Listing, Matcher
from fyke.matchers.simulation.matcher import SimulationMatcher
from fyke.matchers.subgraph.matcher import SubgraphMatcher
from fyke.store import Vocabulary
from fyke.store.model import Store

__all__ = ["Listing", "Matcher", "matcher_for", "unused_packages"]

_KINDS = SubgraphMatcher, SimulationMatcher


def _kind_for(semantics: str) -> type[SubgraphMatcher | SimulationMatcher]:
    return SimulationMatcher if semantics in SIMULATIONS else SubgraphMatcher


def matcher_for(plan: Plan, store: Store, vocabulary: Vocabulary) -> Matcher:
    """A matcher that is yet to be built."""
    return _kind_for(plan.semantics)(plan, store, vocabulary)


def unused_packages(semantics: Iterable[str]) -> tuple[str, ...]:
    """The packages whose kernels none of these semantics needs."""
    unused = set(_KINDS) - set(map(_kind_for, semantics))
    return tuple(kind.__module__.rpartition(".")[0] for kind in unused)
