"""Formats that say how they are to be read, and those that are refused by name."""

import bz2
import gzip
import io
import lzma
import tarfile

import pytest

from fyke_server.ingest.errors import InputError
from tests.ingest.test_tables import edge, events

ZEEK = (
    "#separator \\x09\n#set_separator\t,\n#empty_field\t(empty)\n#unset_field\t-\n#path\tconn\n"
    "#fields\tts\tuid\tid.orig_h\tid.resp_h\tduration\tbytes\tlocal\tvia\n"
    "#types\ttime\tstring\taddr\taddr\tinterval\tcount\tbool\tset[string]\n"
    '1700000000.5\t"1\t192.0.2.1\t192.0.2.9\t0.4\t7\tT\ta,b\n'
    '1700000001.5\t2"\t192.0.2.2\t192.0.2.9\t-\t-\tF\t(empty)\n'
    "#close\t2023-11-14-23-00-00\n"
)


def test_neo4j_headers_give_id_spaces_labels_and_types(table):
    nodes = "no:ID(Person)|:LABEL|age:int|tags:long[]|x:IGNORE|zip\n7|A;B|30|1;2|x|10115\n8|||||\n"
    props = {"no": "7", "age": 30, "tags": [1, 2], "zip": "10115"}
    assert events(table(nodes)) == [
        {"node": "Person:7", "labels": ["A", "B"], "props": props},
        {"node": "Person:8", "props": {"no": "8"}},
    ]
    assert events(table("id:ID\n7\n")) == [{"node": "7", "props": {"id": "7"}}]
    assert events(table(":START_ID(Person),:END_ID(Post),:TYPE\n7,7,WROTE\n")) == [
        edge("Person:7", "Post:7", type="WROTE")
    ]


def test_each_of_neo4js_label_columns_counts(table):
    read = table(":ID,:LABEL,:LABEL\na,A;B,C\nb,,C\nc,A,\n", label="L")
    assert ["".join(event["labels"]) for event in events(read)] == ["ABCL", "CL", "AL"]


def test_a_composite_id_is_found_by_its_parts_or_as_one_column(table):
    assert events(table("bank:ID(A),no:ID(A)\naa,11\nbb,11\n")) == [
        {"node": "A:aa11", "props": {"bank": "aa", "no": "11"}},
        {"node": "A:bb11", "props": {"bank": "bb", "no": "11"}},
    ]
    edges = ":START_ID(A),:START_ID(A),:END_ID(A)\naa,11,bb11\naa,11,aa11\n"
    assert events(table(edges)) == [edge("A:aa11", "A:bb11"), edge("A:aa11", "A:aa11")]
    with pytest.raises(InputError, match=r"t.csv:2: the row has no node"):
        table(":ID,:ID\n,11\n")


@pytest.mark.parametrize("tiny", [False, True])
def test_composite_ids_never_run_together(table, tiny):
    content = ":ID,:ID\n1,23\n12,3\n"
    with pytest.raises(InputError, match=r"t.csv:3: .*'123'; give --id-separator"):
        table(content, tiny=tiny)
    assert events(table(content, id_separator="/")) == [{"node": "1/23"}, {"node": "12/3"}]


def test_gremlin_headers_tell_nodes_from_edges(table):
    assert events(table("~id,~label,type:string,lat:Double(single)\n1,port,NA,3\n")) == [
        {"node": "1", "labels": ["port"], "props": {"type": "NA", "lat": 3.0}}
    ]
    assert events(table("~id,~from,~to,~label,dist:int\n9,1,3,route,\n")) == [
        edge("1", "3", id="9", type="route")
    ]


def test_only_gremlin_escapes_a_semicolon(table):
    row = r"1,A\;B;C,x\;y;z,p\;q"
    assert events(table(f"~id,~label,tags:String[],note:String\n{row}\n")) == [
        {"node": "1", "labels": ["A;B", "C"], "props": {"tags": ["x;y", "z"], "note": "p;q"}}
    ]
    (other,) = events(table(f":ID,:LABEL,tags:string[],note\n{row}\n"))
    assert other["props"] == {"tags": ["x\\", "y", "z"], "note": r"p\;q"}


def test_konects_first_line_names_the_columns(table, said):
    assert events(table("% bip posweighted\n% 1 1 1\n1 1\t4 60 \n")) == [
        edge("left:1", "right:1", ts=60_000, props={"weight": 4})
    ]
    assert events(table("% asym dynamic\n1 2 +1 1\n1 2 -1 2\n")) == [
        edge("1", "2", ts=1000),
        edge("1", "2", ts=2000, op="delete"),
    ]
    assert not said


@pytest.mark.parametrize("tiny", [False, True])
@pytest.mark.parametrize(
    ("kind", "rest", "expected", "remark"),
    [
        ("real general", "3 3 1\n 1  2 -.5e1", edge("1", "2", props={"weight": -5.0}), None),
        ("integer general", "3 3 1\n3 3 4", edge("3", "3", props={"weight": 4}), None),
        ("PATTERN symmetric", "3 3 1\n2 1", edge("2", "1"), "without an arrow"),
        ("pattern general", "2 3 1\n1 1", edge("left:1", "right:1"), "not square"),
    ],
)
def test_matrix_market_entries_are_edges(table, said, problems, kind, rest, expected, remark, tiny):
    content = f"%%MatrixMarket matrix coordinate {kind}\n%-----\n%\n\n{rest}\n"
    assert table(content, "m.mtx", tiny=tiny) == [(6, expected)]
    assert remark in said[0] if remark else not said
    assert not problems.current()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("array real general\n2 2\n1\n2\n3\n4\n", "1: .*'matrix array real general' is no graph"),
        ("coordinate complex hermitian\n2 2 1\n2 1 1 1\n", "1: .*complex.* is no graph"),
        (
            "coordinate pattern general\n3 3 2\n1 2\n",
            "2: this promises 2 entries, but the file has 1",
        ),
        ("coordinate pattern general\n1 2\n", " the numbers of rows, columns and entries"),
    ],
)
def test_a_matrix_that_is_no_whole_graph_is_refused(table, content, message):
    with pytest.raises(InputError, match=f"t.csv:{message}"):
        table(f"%%MatrixMarket matrix {content}")


@pytest.mark.parametrize("tiny", [False, True])
def test_a_zeek_log_declares_its_columns(table, said, problems, tiny):
    props = {"uid": '"1', "duration": 0.4, "bytes": 7, "local": True, "via": ["a", "b"]}
    expected = [
        edge("192.0.2.1", "192.0.2.9", ts=1700000000500, props=props),
        edge("192.0.2.2", "192.0.2.9", ts=1700000001500, props={"uid": '2"', "local": False}),
    ]
    assert events(table(2 * ZEEK, "conn.log", tiny=tiny)) == 2 * expected
    assert not problems.current()
    assert not said


def test_a_zeek_log_is_not_read_by_another_logs_fields(table):
    with pytest.raises(InputError, match=r"t.csv:16: the fields change"):
        table(ZEEK + ZEEK.replace("id.orig_h\tid.resp_h", "id.resp_h\tid.orig_h"))


def test_an_unset_zeek_field_is_no_node(table):
    with pytest.raises(InputError, match=r"t.csv:9: the row has no dst"):
        table(ZEEK, map={"dst": "bytes"})


def _tar() -> bytes:
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("edges.csv"))
    return packed.getvalue()


OTHERS = {
    "a tar archive": [_tar(), gzip.compress(_tar())],
    "bzip2": [bz2.compress(b"a b\n")],
    "xz": [lzma.compress(b"a b\n")],
    "a workbook": [b"PK\x03\x04rest"],
    "XML": ['<?xml version="1.0"?>\n<a/>', '\ufeff<graphml xmlns="x">', "<gexf>\n<graph>"],
    "binary Avro": [b"Obj\x01\x04\x14avro.codec"],
    "Parquet": [b"PAR1\x15\x04"],
    "GML, DOT or Pajek": ["graph [\nnode [", "digraph {\na -> b", "*Vertices 3\n1 a"],
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_kinds_of_file_are_refused_by_name(table, name):
    for content in OTHERS[name]:
        with pytest.raises(InputError, match=f"t.csv: this is .*{name}"):
            table(content, tiny=True)


@pytest.mark.parametrize("line", ["<ann> <bob>", "BZh9 x", "graph theory", "ORC ELF", "PAR1 PAR2"])
def test_an_edge_list_may_begin_like_them(table, line):
    assert events(table(line)) == [edge(*line.split())]


def test_an_id_column_may_give_a_label(table):
    ((_, event),) = table('":ID{id-type:long, label:Movie}",:LABEL\n7,Old\n')
    assert sorted(event["labels"]) == ["Movie", "Old"]
    assert table(":ID{label:Movie},title\n7,Up\n")[0][1]["labels"] == ["Movie"]


@pytest.mark.parametrize("entry", ["9 1", "1 0", "x 1"])
def test_an_entry_must_be_inside_its_matrix(table, entry):
    with pytest.raises(InputError, match=r"t.csv:4: .*outside the matrix, which is 3 by 3"):
        table(f"%%MatrixMarket matrix coordinate pattern general\n3 3 2\n3 3\n{entry}\n")
