"""The candidate filter: tell from a node's signature which node variables it might stand for.

The store summarises a node by its known labels and its signature: rough counts of its edges.
Invariant: a node that stands for a variable in some match passes that variable's filter. A node
that passes has the labels that the variable asks for.
Cost: two loads for a node, of which the first seldom misses the cache. The filter is recomputed
when the store has a new label set.
"""

from fyke.language import Plan
from fyke.native import Byte, Int32, Struct, UInt32, Vec, inlined, kernel, noinline, struct
from fyke.native.lanes import WORD_LANES, subset_lanes
from fyke.store import Vocabulary
from fyke.store.model import Store
from fyke.store.summaries import UNKNOWN_LABELS, signature_of, with_edge
from fyke.views.view import View, label_set_fits, labels_fit


@struct
class Requirement(Struct):
    """The need of a node variable for an edge of this type to a node that fits `far`."""

    variable: Byte
    far: Byte
    type: Int32


@struct
class CandidateFilter(Struct):
    requirements: Vec[Requirement]
    may_share_edges: bool  # Whether one edge can meet several requirements.
    generation_plus_one: int
    by_labels: Vec[UInt32]
    needs: Vec[int]  # By variable, the bits that a signature must have.


def require_edges(candidates: CandidateFilter, plan: Plan, vocabulary: Vocabulary) -> None:
    """Give each node of a pattern a requirement for each of its edges that has a single type."""
    candidates.may_share_edges = plan.may_repeat_edges
    for edge in plan.edges:
        types = [name for names in edge.labels for name in names]
        if len(types) == 1 and edge.src != edge.dst:
            for near, far in ((edge.src, edge.dst), (edge.dst, edge.src)):
                candidates.requirements.push(Requirement(near, far, vocabulary.symbol(types[0])))


@kernel
def _only_label_set(candidates: CandidateFilter, variable: int) -> int:
    """Return the only label set in the graph that fits a variable, or `UNKNOWN_LABELS`."""
    found = count = 0
    for labels in range(UNKNOWN_LABELS):
        if candidates.by_labels[labels] >> variable & 1:
            found, count = labels, count + 1
    return found if count == 1 else UNKNOWN_LABELS


@kernel
def refresh(candidates: CandidateFilter, view: View, store: Store) -> None:
    if candidates.generation_plus_one == store.label_generation + 1:
        return
    candidates.generation_plus_one, sets = store.label_generation + 1, store.label_sets.strings
    candidates.by_labels.resize(UNKNOWN_LABELS)
    for labels in range(UNKNOWN_LABELS):
        is_held = labels < len(sets) and sets[labels].references != 0
        is_used = is_held or (labels == 0 and store.had_bare_node)
        candidates.by_labels[labels] = label_set_fits(view, store, labels) if is_used else 0
    candidates.needs.clear()
    candidates.needs.resize((len(view.node_tests) + WORD_LANES - 1) & -WORD_LANES)
    for number in range(len(candidates.requirements) if len(sets) <= UNKNOWN_LABELS else 0):
        wanted = candidates.requirements[number]
        labels = _only_label_set(candidates, wanted.far)
        known = candidates.needs[wanted.variable]
        if labels != UNKNOWN_LABELS:
            more = with_edge(0 if candidates.may_share_edges else known, wanted.type, labels)
            candidates.needs[wanted.variable] = known | more


@noinline
def _ask_labels(view: View, store: Store, node: int) -> int:
    return labels_fit(view, store, node, view.stamp)


@inlined
def labelled_for(candidates: CandidateFilter, view: View, store: Store, node: int) -> int:
    """Return the variables whose labels a node has. The node must have an edge."""
    labels = store.known_labels[node]
    is_known = labels != UNKNOWN_LABELS
    return candidates.by_labels[labels] if is_known else _ask_labels(view, store, node)


@inlined
def linked_for(candidates: CandidateFilter, signature: int) -> int:
    """Return the variables for which a node's signature shows enough edges."""
    needs = candidates.needs
    enough, at = subset_lanes(needs, 0, signature), WORD_LANES
    while at < len(needs):
        enough, at = enough | subset_lanes(needs, at, signature) << at, at + WORD_LANES
    return enough


@inlined
def candidate_for(candidates: CandidateFilter, view: View, store: Store, node: int) -> int:
    """Return the variables that a node might stand for, ignoring their conditions."""
    linked = linked_for(candidates, signature_of(store, node))
    return labelled_for(candidates, view, store, node) & linked
