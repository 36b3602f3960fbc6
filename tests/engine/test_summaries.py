"""What the store's summaries claim of each node, against the edges that its log gives the node."""

import random
from collections import Counter

from fyke import Engine
from fyke.native import Vec, entry
from fyke.store import Pin, adjacency, runs
from fyke.store.adjacency import IN, OUT
from fyke.store.model import ABSENT, Store
from fyke.store.summaries import MUTUAL, PARALLEL, UNKNOWN_LABELS, with_edge
from tests.engine import generators, hubs
from tests.engine.histories import briefly_seeded, in_calls, seeded
from tests.engine.snapshots import saved


@entry
def read_tags(store: Store, found: Vec[int]) -> None:
    """Append the tag, the group and the neighbour of each entry that has a tag."""
    lists = store.adjacency
    for node in range(len(store.nodes)):
        run, at = adjacency.start_of(lists, node)
        while adjacency.is_entry(run, at):
            if run.flags & runs.WIDE == 0:
                group, far, _ = adjacency.read(lists, run, at)
                found.push(runs.tag_at(lists.columns, run, at))
                found.push(group)
                found.push(far)
            run, at = adjacency.onward(lists, run, at)


def check_tags(store):
    read_tags(store, found := Vec[int]())
    for tag, group, far in found.array().reshape(-1, 3).tolist():
        meaning = store.classes[tag >> 1]
        assert (2 * meaning.type + tag % 2, meaning.labels) == (group, store.known_labels[far])


def labels_as_of(store, stamp):
    """Each node's label set, or None if it is absent, found by undoing the later records."""
    states = [store.nodes[node].state for node in range(len(store.nodes))]
    for at in reversed(range(stamp, len(store.log))):
        if node := store.log[at].node:
            states[node] = store.log[at].before
    return [None if state.presence == ABSENT else state.labels for state in states]


def check_as_of(store, stamp):
    labels, entries, signatures = labels_as_of(store, stamp), Counter(), Counter()
    headers, known = store.adjacency.first, store.known_labels.array().tolist()
    edges = store.edges.array()[["src", "dst", "type", "born", "died"]].tolist()
    for src, dst, kind, born, died in edges:
        if kind != 0 and born <= stamp and not 0 < died <= stamp:
            entries.update([(src, kind, OUT, dst), (dst, kind, IN, src)])
        if kind != 0 and (born or died):
            assert headers[src].epoch == headers[dst].epoch == store.epoch
    for (node, kind, way, far), count in entries.items():
        assert known[node] in (labels[node], UNKNOWN_LABELS)
        flags = PARALLEL * (count > 1 or node == far) | MUTUAL * (
            entries[node, kind, 1 - way, far] > 0
        )
        assert flags & ~headers[node].flags == 0
        for _ in range(count if labels[far] is not None else 0):
            signatures[node] = with_edge.function(signatures[node], kind, labels[far])
    for node, signature in signatures.items():
        assert signature & ~headers[node].note == 0


def check_through(rng, events, most_stamps):
    """Check as readers come and go, and go on from a snapshot now and then."""
    engine, pins = Engine(), []
    for call in in_calls(rng, events):
        if rng.random() < 0.6:
            pins.append(Pin(engine._core.graph))
        engine.apply(call)
        if rng.random() < 0.15:
            engine.restore(saved(engine))
        store = engine._core.graph.store
        check_tags(store)
        stamps = range(len(store.log) + 1)
        for stamp in rng.sample(stamps, min(most_stamps, len(stamps))):
            check_as_of(store, stamp)
        while pins and rng.random() < 0.5:
            pins.pop(0).release()
    engine.restore(saved(engine))
    check_tags(engine._core.graph.store)
    check_as_of(engine._core.graph.store, 0)


@seeded
def test_summaries_hold_as_of_every_stamp_in_the_log(seed):
    rng = random.Random(f"summaries {seed}")
    check_through(rng, [generators.event(rng) for _ in range(200)], most_stamps=40)


@briefly_seeded
def test_summaries_hold_as_hubs_and_their_neighbours_are_relabelled(seed):
    rng = random.Random(f"hub summaries {seed}")
    crowd = [  # Every other seed has too many classes and label sets to give each a byte.
        {"src": "h0", "dst": f"x{at}", "dst_labels": [f"L{at}"]} for at in range(seed % 2 * 260)
    ]
    events = [hubs.graph(rng), {"op": "batch", "events": crowd}, *hubs.events(rng, 60, 0.5)]
    events.insert(rng.randrange(30, 60), {"op": "delete", "node": "h1"})
    check_through(rng, events, most_stamps=3)
