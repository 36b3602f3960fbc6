"""Changes of rows, as Debezium writes them."""

import base64
import json
import random
from decimal import Decimal

import pytest

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.mapping.mapper import Mapper
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.records import Records
from tests.naive.graph import Graph
from tests.support import database
from tests.support.database import UNCHANGED, Database, contents

PRODUCTS = {"format": "debezium", "map": {"node": "id"}, "label": "Product"}


def change(op, before=None, after=None, columns=None, **more):
    value = {"before": before, "after": after, "op": op, "source": {"table": "t"}} | more
    if columns:
        value = {"schema": {"fields": [{"field": "after", "fields": columns}]}, "payload": value}
    return json.dumps(value) + "\n"


def applied(events, graph=None):
    graph = graph or Graph()
    for _, event in events:
        graph.step(event)
    return graph


@pytest.mark.parametrize("seed", range(4))
def test_the_graph_is_what_the_mapping_makes_of_the_rows_that_remain(seed):
    rng, graph = random.Random(seed), Graph()
    source = Database(rng, schemas=seed % 2, whole_befores=seed >= 2)
    mapper = Mapper(database.mapping(schemas=source.schemas))
    source.snapshot()
    for _ in range(4):
        source.commit(rng.choice([3, 40]))
        for topic in rng.sample([*database.TOPICS, database.MARKS], 5):
            own = [record for record in source.records if record[0] == topic]
            if own:
                _, keys, values = zip(*own, strict=True)
                rows, faults = mapper.map(Records("", range(len(own)), values, topic, keys))
                assert faults == {}
                applied(
                    enumerate(map(json.loads, rows.select(mapper.step)[:, 0].drop_nulls())), graph
                )
        source.records.clear()
        assert contents(graph) == source.graph()


def test_in_a_file_a_transaction_is_one_step(table):
    source = Database(random.Random(1), schemas=False, whole_befores=True)
    states = [source.graph()]
    for _ in range(4):
        source.commit(5)
        states.append(source.graph())
    text = b"\n".join(value or b"null" for _, _, value in source.records)
    for tiny in (False, True):
        graph = Graph()
        events = table(text, "changes", tiny, **dict(database.mapping(schemas=False)))
        assert [contents(applied([event], graph)) for event in events] == states[1:]


@pytest.mark.parametrize(
    ("name", "sent", "expected"),
    [
        ("org.apache.kafka.connect.data.Decimal", "BAg=", 0.1032),
        ("org.apache.kafka.connect.data.Decimal", "+/g=", -0.1032),
        ("io.debezium.data.VariableScaleDecimal", {"scale": 3, "value": "BAg="}, 1.032),
        ("io.debezium.data.VariableScaleDecimal", {"scale": 0, "value": "BAg="}, 1032),
        ("io.debezium.time.Date", 2, 172_800_000),
        ("io.debezium.time.Timestamp", 1529507596945, 1529507596945),
        ("io.debezium.time.MicroTimestamp", 1529507596945104, 1529507596945),
        ("io.debezium.time.NanoTimestamp", 1529507596945999999, 1529507596945),
        ("io.debezium.time.MicroTime", 3_600_000_000, 3_600_000),
        ("io.debezium.time.ZonedTimestamp", "2018-06-20T15:13:16.945104Z", 1529507596945),
        ("io.debezium.data.geometry.Point", {"x": 1}, '{"x":1}'),
        ("io.debezium.time.Date", None, None),
    ],
)
def test_a_schema_says_how_to_read_a_column(table, name, sent, expected):
    columns = [{"field": "v", "name": name, "parameters": {"scale": "4"}}]
    graph = applied(table(change("c", None, {"id": 7, "v": sent}, columns), **PRODUCTS))
    found = graph.nodes["7"].props.get("v")
    assert (found, type(found)) == (expected, type(expected))


def test_an_edge_takes_its_time_in_the_unit_of_its_column_or_from_the_source(table):
    columns = [{"field": "at", "name": "io.debezium.time.MicroTimestamp"}]
    text = change("c", None, {"id": 1, "a": 1, "b": 2, "at": 5000}, columns, source={"ts_ms": 9})
    for field, expected in (("at", 5), ("$source.ts_ms", 9)):
        fields = {"src": "a", "dst": "b", "ts": field}
        assert applied(table(text, format="debezium", map=fields, time_unit="ms")).clock == expected


@pytest.mark.parametrize(
    "placeholder",
    [UNCHANGED, base64.b64encode(UNCHANGED.encode()).decode(), [UNCHANGED], [*UNCHANGED.encode()]],
)
def test_an_unchanged_large_value_is_kept(table, placeholder):
    text = change("r", None, {"id": 1, "big": "x", "n": 1})
    text += change("u", None, {"id": 1, "big": placeholder, "n": None})
    assert applied(table(text, **PRODUCTS)).nodes["1"].props == {"big": "x"}


def test_a_delete_leaves_what_others_wrote(table):
    graph = applied([(0, {"node": "1", "labels": ["Watched"], "props": {"risk": 3}})])
    graph.step({"src": "2", "dst": "1"})
    text = "".join(change("c", None, {"id": id, "name": "x"}) for id in (1, 2, 3))
    text += change("d", {"id": 1, "name": None}) + change("d", {"id": 2}) + change("d", {"id": 3})
    nodes, edges = contents(applied(table(text, **PRODUCTS), graph))
    assert (nodes, len(edges)) == ({"1": ({"Watched"}, {"risk": 3}), "2": (set(), {})}, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (change("d"), "the delete names no row: .*'id'.*REPLICA IDENTITY"),
        (change("t"), "a truncation"),
        ('{"id": 1}', "it is no Debezium change"),
        ("[1]", "expected|not of the mapping's format"),
        (change("c", None, {"key": 1}), "no field 'id' for its node"),
        (change("u", None, {"id": UNCHANGED}), "column 'id' was too large"),
        (change("c", None, {"id": 1}, [{"field": 1}]), "its schema is unreadable"),
    ],
)
def test_a_change_that_cannot_be_applied_is_reported_with_its_line(table, text, message):
    with pytest.raises(InputError, match=f"t.json:2: .*({message})"):
        table(change("c", None, {"id": 0}) + text, "t.json", **PRODUCTS)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"edges": [{"src": "{a}", "dst": "{b}"}]}, "edges[1].id: "),
        ({"nodes": [{"node": "{a}", "labels": ["{b}"]}]}, "nodes[1]: "),
        ({"nodes": [{"node": "{a}"}], "transaction_topic": "t"}, "nodes[1].table: "),
        ({"parallel": True}, "under Debezium"),
    ],
)
def test_a_mapping_that_could_not_be_undone_is_refused(keys, message):
    assert Mapping(format="debezium", **keys).conflict().startswith(message)


@pytest.mark.parametrize("sent", [1234, 10.5])
def test_a_decimal_that_is_sent_as_a_number_is_not_read_as_base64(table, sent):
    kind = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    text = change("c", after={"id": 1, "total": sent}, columns=[{"field": "total"} | kind])
    assert applied(table(text, **PRODUCTS)).nodes["1"].props == {"total": sent}


def precise(digits):
    return base64.b64encode(digits.to_bytes(digits.bit_length() // 8 + 1, signed=True)).decode()


def in_each_mode(digits, scale):
    """A change that has this decimal, and the cast that it needs, for each way of sending it."""
    text = f"{Decimal(f'{digits}e{-scale}'):f}"
    column = {"field": "v", "name": "org.apache.kafka.connect.data.Decimal"}
    schema = [column | {"parameters": {"scale": str(scale)}}]
    for sent, columns, kind in [
        (precise(digits), schema, None),
        ("number", schema, None),
        ({"scale": scale, "value": precise(digits)}, None, None),
        (precise(digits), None, f"decimal({scale})"),
        (text, None, "decimal"),
        ("number", None, None),
    ]:
        record = change("c", None, {"id": 1, "v": sent}, columns).replace('"number"', text)
        yield record, {"v": kind} if kind else {}


@pytest.mark.parametrize(
    ("digits", "scale", "expected"),
    [
        (-1032, 2, -10.32),
        (2**62 + 1, 0, 2**62 + 1),
        ((2**62 + 1) * 100, 2, 2**62 + 1),
        (15 * 10**49, 50, 1.5),
    ],
)
def test_a_decimal_keeps_its_digits_in_every_mode(table, digits, scale, expected):
    for record, cast in in_each_mode(digits, scale):
        assert applied(table(record, cast=cast, **PRODUCTS)).nodes["1"].props == {"v": expected}


def test_a_decimal_that_no_number_holds_is_refused_until_it_is_cast(table):
    text = "1234567890123456.7891"
    for record, cast in in_each_mode(12345678901234567891, 4):
        with pytest.raises(InputError, match=f"{text}.* more digits .*--cast v=float"):
            table(record, cast=cast, **PRODUCTS)
        for kind, expected in [] if cast else [("float", float(text)), ("string", text)]:
            graph = applied(table(record, cast={"v": kind}, **PRODUCTS))
            assert graph.nodes["1"].props == {"v": expected}
        keys = {"format": "debezium", "nodes": [{"node": "{v}"}], "cast": cast}
        assert list(applied(table(record, **keys)).nodes) == [text]


@pytest.mark.parametrize("sent", ["BAg=", "10.32", ["BAg="]])
def test_a_decimal_does_not_stay_text_unnoticed(table, problems, sent):
    table(change("c", None, {"id": 1, "v": sent}), **PRODUCTS)
    assert "the field 'v' is text" in problems.current()[0].message


@pytest.mark.parametrize("by_rules", [False, True])
def test_a_second_snapshot_and_repeated_changes_add_no_timed_edge(table, by_rules):
    def row(id, to, at):
        return {"id": id, "a": "ann", "b": to, "at": at}

    changes = change("r", None, row(1, "bob", 1000)) + change("c", None, row(2, "bob", 1000))
    changes += change("u", None, row(1, "cy", 2000)) + change("c", None, row(3, "cy", 2000))
    changes += change("d", {"id": 3})
    snapshot = change("r", None, row(1, "cy", 2000)) + change("r", None, row(2, "bob", 1000))
    keys = {"map": {"src": "a", "dst": "b", "ts": "at"}}
    if by_rules:
        keys = {"edges": [{"src": "{a}", "dst": "{b}", "ts": "{at}", "id": "{id}"}]}
    graph = applied(table(changes * 2 + snapshot, ids=True, format="debezium", **keys))
    edges = sorted((edge.id, edge.dst, edge.ts) for edge in graph.edges.values())
    assert edges == [("1", "cy", 2000), ("2", "bob", 1000)]
    with pytest.raises(InputError, match="no field 'id'"):
        table(snapshot.replace('"id"', '"key"'), format="debezium", **keys)


def test_an_end_with_an_impossible_count_is_a_bad_record(table):
    end = {"status": "END", "data_collections": [{"data_collection": "t", "event_count": 10**20}]}
    with pytest.raises(InputError, match="event_count"):
        table(json.dumps(end), **PRODUCTS)


def test_a_delete_that_empties_a_whole_node_is_a_problem():
    mapper = Mapper(Mapping(**PRODUCTS))
    for before, emptied in [({"id": 7, "name": None}, []), ({"id": 7}, ["emptied_nodes"])]:
        mapper.map(Records("t", [0], [change("d", before).encode()]))
        assert [problem.code for problem in mapper.coverage.problems.current()] == emptied
