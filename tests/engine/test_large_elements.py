"""Many properties or labels, and long lists and texts: a write costs what it names."""

import random

import pytest

from fyke import Engine, EventError
from fyke.store import graph as store_graph
from fyke.store.tries import MOST_FLAT
from tests.engine.histories import by_step, differences, history, in_calls, rest_of, seeded
from tests.engine.snapshots import saved
from tests.naive.subgraph import bag

NAMES = [f"n{number * 7919 % 1000}é"[: 2 + number % 4] for number in range(1000)]
NAMES = list(dict.fromkeys(NAMES))[: 2 * MOST_FLAT]
WATCHED, OTHER = NAMES[5], NAMES[70]
VALUES = [0, 1, 1.5, True, "text", [], [1], [1.0], ["a", "b"], list(range(100)), None]


class Twin:
    """A query, with the rows that it has in a naive graph."""

    def __init__(self, text, rows):
        self.text, self._rows = text, rows

    def rows(self, graph):
        return bag(self._rows(graph.nodes.values(), graph.edges.values()))


TWINS = [
    Twin(
        "MATCH (n) RETURN n, labels(n) AS labels, keys(n) AS keys, properties(n) AS props",
        lambda nodes, _: [
            {"n": n.id, "labels": sorted(n.labels), "keys": sorted(n.props), "props": n.props}
            for n in nodes
        ],
    ),
    Twin(
        "MATCH ()-[e]->() RETURN e.id AS id, keys(e) AS keys, properties(e) AS props",
        lambda _, edges: [{"id": e.id, "keys": sorted(e.props), "props": e.props} for e in edges],
    ),
    Twin(
        f"MATCH (n:`{WATCHED}`) RETURN n, n.`{OTHER}` AS value",
        lambda nodes, _: [
            {"n": n.id, "value": n.props.get(OTHER)} for n in nodes if WATCHED in n.labels
        ],
    ),
]


def large_stream(rng, length):
    """Events that keep a few elements near the size at which their layout changes."""
    for _ in range(length):
        names = rng.sample(NAMES, rng.choice([1, 2, 10, MOST_FLAT, MOST_FLAT + 1, len(NAMES)]))
        labels = rng.choices(NAMES, k=rng.choice([0, 1, 10, MOST_FLAT + 1, 3 * MOST_FLAT]))
        values = rng.choice([VALUES, VALUES[:-1], [None], [1]])
        props = {name: rng.choice(values) for name in names}
        op, node = rng.choice(["insert", "update", "update", "merge", "remove"]), rng.choice("ab")
        if rng.random() < 0.05:
            yield {"op": "delete", "node": node}
        elif op in ("merge", "remove") or rng.random() < 0.5:
            yield {"op": op, "node": node, "labels": labels, "props": props}
        else:
            yield {"op": op, "src": node, "dst": "b", "id": "e", "props": props} | {
                "src_labels": labels
            }


@seeded
def test_elements_that_grow_and_shrink_read_as_their_events_say(seed):
    rng, engine, changes, readers = random.Random(seed), Engine(), [], []
    events = [
        call[0] if len(call) == 1 else {"op": "batch", "events": call}
        for call in in_calls(rng, list(large_stream(rng, 150)))
    ]
    # Names that are numbered far apart, and in another order than their text's, make deep tries.
    for name in rng.sample(NAMES, 40):
        engine._core._graph.store.symbols.hold(name)
        for number in range(rng.choice([0, 20, 200])):
            engine._core._graph.store.symbols.hold(f"{name} {number}")
    for number, twin in enumerate(TWINS):
        engine.register(str(number), twin.text)
    results = [history(twin, events) for twin in TWINS]
    for event in events:
        changes += engine.apply(event)
        if rng.random() < 0.3:
            readers.append((number := rng.randrange(len(TWINS)), engine.reader(str(number))))
        while readers and (rng.random() < 0.3 or event is events[-1]):
            number, reader = readers.pop(rng.randrange(len(readers)))
            assert bag(rest_of(reader)) == results[number][reader.seq]
    restored = Engine()
    restored.restore(saved(engine))
    for number, twin in enumerate(TWINS):
        own = by_step(change for change in changes if change.query == str(number))
        assert own == differences(results[number])
        assert bag(restored.match(twin.text)) == results[number][-1]
    labels = [label for row in engine.results("0") for label in row["labels"]]
    assert engine.statistics().labels == {label: labels.count(label) for label in labels}

    engine.apply([{"op": "delete", "node": node} for node in "ab"])
    store = engine._core._graph.store
    assert store.cell_space.idle == store.cell_space.last
    assert store.shared_ranges.count == store.label_sets.numbers.count == 0
    assert store.strings.numbers.count == 0


def names(count, first=0):
    return [f"name {number}" for number in range(first, first + count)]


def update(**fields):
    return {"op": "update", "node": "n", **fields}


EDGE = {"op": "update", "src": "n", "dst": "m", "id": "e"}

# An element of some size, and the small write with some number.
WRITES = {
    "a long list": (
        lambda size: update(props={"list": list(range(size))}),
        lambda number: update(props={"x": number}),
    ),
    "a long list on an edge": (
        lambda size: EDGE | {"props": {"list": list(range(size))}},
        lambda number: EDGE | {"props": {"x": number}},
    ),
    "a long text": (
        lambda size: update(props={"text": "x" * size}),
        lambda number: update(props={"x": number}),
    ),
    "gaining properties": (
        lambda size: update(props=dict.fromkeys(names(size), 1)),
        lambda number: update(props={f"new {number}": 1}),
    ),
    "changing an edge's properties": (
        lambda size: EDGE | {"props": dict.fromkeys(names(size), 1)},
        lambda number: EDGE | {"props": {f"name {number}": 2}},
    ),
    "losing properties": (
        lambda size: update(props=dict.fromkeys(names(size), 1)),
        lambda number: update(props={f"name {number}": None}),
    ),
    "gaining labels": (
        lambda size: update(labels=names(size)),
        lambda number: update(op="merge", labels=[f"new {number}"]),
    ),
    "losing labels": (
        lambda size: update(labels=names(size)),
        lambda number: update(op="remove", labels=[f"name {number}"]),
    ),
    "labelling an end": (
        lambda size: update(labels=names(size), props=dict.fromkeys(names(size), 1)),
        lambda number: EDGE | {"src_labels": [f"new {number}"]},
    ),
}


@pytest.mark.parametrize("case", WRITES)
def test_a_version_takes_memory_for_what_changed(case):
    (large, small), engine = WRITES[case], Engine()
    engine.apply(large(20_000))
    before, reader = engine.graph_bytes(), engine.save()  # Its pin keeps every version.
    engine.apply(map(small, range(200)))
    assert engine.graph_bytes() - before < 200 * 2000
    reader.close()


def test_an_element_with_very_many_names_is_written_read_and_restored():
    engine, restored, many = Engine(), Engine(), names(100_000)
    engine.register("q", "MATCH (n:`name 77777`) WHERE n.`name 99999` > 0 RETURN n.`name 5` AS x")
    random.Random(1).shuffle(many)
    (change,) = engine.apply(update(labels=many, props=dict.fromkeys(many, 1)))
    assert change.row == {"x": 1}
    restored.restore(saved(engine))
    (row,) = restored.match("MATCH (n) RETURN labels(n) AS labels, keys(n) AS keys")
    assert row["labels"] == row["keys"] == sorted(many)


def test_a_step_that_ends_as_it_began_changes_no_large_element():
    engine, props = Engine(), {name: list(range(100)) for name in names(500)}
    engine.apply(EDGE | {"props": props})
    pin, detour = engine.save(), [EDGE | {"props": {"name 7": None, "new": 1}}]
    engine.apply({"op": "batch", "events": [*detour, EDGE | {"op": "insert", "props": props}]})
    change = engine._core._graph.store.log[0]
    assert (len(engine._core._graph.store.log), change.added, change.removed) == (1, 0, 0)
    pin.close()


def test_a_later_stage_reads_the_properties_that_a_large_node_carries():
    engine = Engine()
    engine.apply(update(props={name: name for name in names(500)}))
    text = (
        "MATCH (n) WITH collect(n) AS all UNWIND all AS m RETURN m.`name 9` AS a, m.`name 10` AS b"
    )
    assert engine.match(text) == [{"a": "name 9", "b": "name 10"}]


@pytest.mark.parametrize(
    "filler",
    [
        [update(props={"list": list(range(3000))})],
        [update(props={"text": "x" * 50_000})],
        [{"src": "n", "dst": "m", "ts": 1}] * 2800,
    ],
    ids=["cells", "texts", "edges"],
)
def test_a_graph_whose_positions_run_out_refuses_a_batch_whole(filler, monkeypatch):
    engine, restored = Engine(), Engine()
    engine.apply(filler)
    restored.restore(saved(engine))
    monkeypatch.setattr(store_graph, "MAX_POSITIONS", 3000)
    assert len(Engine().apply({"node": "fits"})) == 0
    for full in (engine, restored):
        with pytest.raises(EventError, match="32-bit positions"):
            full.apply([{"op": "delete", "node": "n"}, {"node": "new"}])
        assert full.seq == len(filler)
        full.apply({"op": "delete", "node": "n"})
        assert full.statistics().nodes == 0
