"""What a table's columns become."""

import pytest

from fyke_server.formats import InputError, repeats


def edge(src, dst, **fields):
    return {"src": src, "dst": dst, "type": "EDGE", **fields}


def events(rows):
    return [event for _, event in rows]


def test_mapped_columns_are_fields_and_the_rest_are_properties(table):
    content = "ref,payer,payee,at,amount,type\nt1,007,9007199254740993,5,9.5,wire\n"
    fields = {"id": "ref", "src": "payer", "dst": "3", "ts": "at"}
    labels = {"src_labels": ["Account"], "dst_labels": ["Account"]}
    props = {"amount": 9.5, "type": "wire"}
    assert table(content, map=fields, type="PAID", label="Account") == [
        (2, edge("007", "9007199254740993", id="t1", ts=5, type="PAID", props=props, **labels))
    ]


def test_one_table_can_insert_update_and_delete_nodes_and_edges(table):
    content = (
        "op,node,labels,src,dst,id,n\n,a,X; Y,,,,1\nUpdate,,,,,e,2\n-,,,a,b,,3\ndelete,a,X,,,,"
    )
    assert events(table(content)) == [
        {"node": "a", "labels": ["X", "Y"], "props": {"n": 1}},
        {"op": "update", "type": "EDGE", "id": "e", "props": {"n": 2}},
        edge("a", "b", op="delete"),
        {"op": "delete", "node": "a"},
    ]


def test_one_mapping_serves_a_file_of_nodes_and_a_file_of_edges(table):
    keys = {"map": {"node": "acct", "src": "acct", "dst": "to", "id": "ref"}, "label": "A"}
    assert events(table("acct,type\n1,x\n", **keys)) == [
        {"node": "1", "labels": ["A"], "props": {"type": "x"}}
    ]
    assert events(table("ref,acct,to\n9,1,2\n", **keys))[0]["src"] == "1"


@pytest.mark.parametrize("delimiter", [",", ";", "|", "\t", "  \t"])
def test_columns_name_a_file_with_no_header(table, delimiter):
    content = "# ratings\n" + delimiter.join(["6", "2", "-4", "1289241911.72836"]) + "\n# end\n"
    assert table(content, columns=["src", "dst", "rating", "ts"], time_unit="s") == [
        (2, edge("6", "2", ts=1289241911728, props={"rating": -4}))
    ]


def test_two_bare_columns_take_flags_too(table):
    assert table("a b\n", type="T", prefix={"dst": "p:"}) == [(1, edge("a", "p:b", type="T"))]


def test_the_user_says_whether_a_doubtful_first_row_is_a_header(table):
    content, columns = "from,to,w\n1,2,3\n", ["src", "dst", "w"]
    with pytest.raises(InputError, match=r"t.csv:1: .*--header or --no-header"):
        table(content, columns=columns)
    assert table(content, columns=columns, header=True) == [(2, edge("1", "2", props={"w": 3}))]
    assert table("from,to\n", header=False) == [(1, edge("from", "to"))]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("1 2 3\n", {}, "1: .* --columns src,dst,c3"),
        ("a,b,c\n1,2,3\n", {}, "1: the columns 'a', 'b', 'c' .* --map src="),
        ("a,b\n1,2\n", {"map": {"src": "a", "dst": "x"}}, "1: there is no column 'x'"),
        ("src,dst\n1,2\n", {"map": {"ts": "tme"}}, "1: there is no column 'tme' for --map ts"),
        ("p,p\n1,2\n", {"map": {"src": "p", "dst": "p"}}, "1: several columns .* --map src=1"),
        ("a,b\nc,d\n", {"map": {"src": "2", "dst": "1"}}, "1: if 'a,b' is a header, give --header"),
        ("src,dst,n,n\n", {}, "1: several columns are called 'n'"),
        ("src,dst\n1,2\n", {"sort_by_time": True}, " --sort-by-time needs a time"),
        ("PK\x03\x04rest", {}, " this is a workbook"),
    ],
)
def test_a_table_that_cannot_be_mapped_names_the_flag(table, content, keys, message):
    with pytest.raises(InputError, match=f"t.csv:{message}"):
        table(content, **keys)


def test_parallel_ids_differ_by_line_and_folder_and_repeat_for_one_file(table, tmp_path, said):
    (tmp_path / "later").mkdir()
    first, again, other = (
        {event["id"] for event in events(table("a,b\na,b\n", name, parallel=True))}
        for name in ("t.csv", "./t.csv", "later/t.csv")
    )
    assert first == again
    assert len(first | other) == 4
    assert not said


@pytest.mark.parametrize(
    "content",
    [
        "a b\n\nb a\na b\n\na b\n",
        "src,dst,type\na,b,X\na,b,Y\na,b,X\nb,a,X\na,b,X\n",
        "src,dst,id\na,b,1\na,b,2\nc,d,1\nc,d,2\n",
    ],
)
def test_replaced_edges_are_counted_even_past_what_memory_holds(table, said, monkeypatch, content):
    monkeypatch.setattr(repeats, "_BYTES_PER_PASS", 16)
    monkeypatch.setattr(repeats, "_BYTES_PER_READ", 16)
    table(content, tiny=True)
    assert said == ["t.csv: 2 edges were replaced by a later row; --parallel keeps every row"]


def test_sorting_is_stable_and_keeps_each_rows_line(table):
    content = "src,dst,ts\na,b,30\nb,c,10\nc,d,\nd,e,30\ne,f,9\n"
    rows = table(content, tiny=True, sort_by_time=True)
    assert [(line, event["src"]) for line, event in rows] == list(
        zip([6, 3, 2, 4, 5], "ebacd", strict=True)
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


def test_gremlin_headers_tell_nodes_from_edges(table):
    assert events(table("~id,~label,type:string,lat:Double(single)\n1,port,NA,3\n")) == [
        {"node": "1", "labels": ["port"], "props": {"type": "NA", "lat": 3.0}}
    ]
    assert events(table("~id,~from,~to,~label,dist:int\n9,1,3,route,\n")) == [
        edge("1", "3", id="9", type="route")
    ]


def test_konects_first_line_names_the_columns(table):
    assert events(table("% bip posweighted\n% 1 1 1\n1 1\t4 60 \n")) == [
        edge("left:1", "right:1", ts=60_000, props={"weight": 4})
    ]
    assert events(table("% asym dynamic\n1 2 +1 1\n1 2 -1 2\n")) == [
        edge("1", "2", ts=1000),
        edge("1", "2", ts=2000, op="delete"),
    ]


def test_flags_that_a_file_cannot_use_are_mentioned(table, said):
    assert table('{"src": "a", "dst": "b"}\n', type="T") == [(1, {"src": "a", "dst": "b"})]
    assert said == [
        "t.csv: it holds events already, so it is read without --type;"
        " --format json reads them as records"
    ]
    table("src,dst,zip\na,b,1\n", cast={"zpi": "string"})
    assert said[1:] == ["t.csv: there is no column 'zpi' here for --cast"]
