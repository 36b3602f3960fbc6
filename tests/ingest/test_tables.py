"""What a table's columns become."""

import pytest

from fyke_server.ingest.errors import InputError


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


def test_the_user_says_whether_an_ambiguous_first_row_is_a_header(table):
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
        ("a,b\nc,d\n", {"map": {"src": "2", "dst": "1"}}, "1: .*give --header or --no-header"),
        ("src,dst,n,n\n", {}, "1: several columns are called 'n'"),
        ("src,dst\n1,2\n", {"sort_by_time": True}, " --sort-by-time needs a time"),
    ],
)
def test_a_table_that_cannot_be_mapped_names_the_flag(table, content, keys, message):
    with pytest.raises(InputError, match=f"t.csv:{message}"):
        table(content, **keys)


def test_sorting_is_stable_and_keeps_each_rows_line(table):
    content = "src,dst,ts\na,b,30\nb,c,10\nc,d,\nd,e,30\ne,f,9\n"
    rows = table(content, tiny=True, sort_by_time=True)
    assert [(line, event["src"]) for line, event in rows] == list(
        zip([6, 3, 2, 4, 5], "ebacd", strict=True)
    )


def test_flags_that_a_file_cannot_use_are_mentioned(table, said):
    assert table('{"src": "a", "dst": "b"}\n', type="T") == [(1, {"src": "a", "dst": "b"})]
    assert said == [
        "t.csv: it holds events already, so it is read without --type;"
        " --format json reads them as records"
    ]


def test_a_name_that_no_table_has_is_a_problem(table, problems):
    keys = {"cast": {"zip": "string", "zpi": "int"}, "map": {"id": "ref"}}
    table("node,zip\na,1\n", **keys)
    table("src,dst,ref\na,b,1\n", **keys)
    (problem,) = problems.current()
    assert problem.code.spoils_results
    assert "'zpi'" in problem.message


def test_flags_can_name_the_columns_of_a_table_of_both(table):
    content = "_id,_labels,name,_start,_end,ts\n0,:P:Q,Ann,,,5\n,,,0,1,6\n7,,,1,0,\n"
    fields = {"node": "_id", "labels": "_labels", "src": "_start", "dst": "_end"}
    assert events(table(content, map=fields)) == [
        {"node": "0", "labels": ["P", "Q"], "ts": 5, "props": {"_id": 0, "name": "Ann"}},
        edge("0", "1", ts=6),
        edge("1", "0", props={"_id": 7}),
    ]


@pytest.mark.parametrize(
    "keys",
    [{"map": {"src": "3", "dst": "1"}}, {"edges": [{"src": "{3}", "dst": "{1}", "props": "*"}]}],
)
def test_columns_go_by_number_with_no_header(table, said, keys):
    assert table("a,5,b\n", **keys) == [(1, edge("b", "a", props={"column2": 5}))]
    assert events(table("a,x,b\n", header=False, **keys))[0]["src"] == "b"
    assert len(table("a,NULL,b\nb,5,c\n", **keys)) == 2
    assert not said
    assert table("to,n,from\na,5,b\n", **keys) == [(2, edge("b", "a", props={"n": 5}))]
    assert said == ["t.csv:1: this is the header; if not, give --no-header"]


@pytest.mark.parametrize(("word", "keys"), [("NULL", {}), (r"\N", {}), ("?", {"null": ["?"]})])
def test_a_word_for_no_value_is_no_node(table, word, keys):
    rows = f"src,dst\na,{word}\n{word},b\nNA,c\n"
    with pytest.raises(InputError, match=r"t.csv:2: column 'dst'.*no value.*--cast dst=string"):
        table(rows, **keys)
    assert [event["src"] for _, event in table(rows, skip_bad_rows=True, **keys)] == ["NA"]
    assert table(rows, cast={"src": "string", "dst": "string"})[1][1]["src"] == word


def test_an_empty_field_is_no_node(table):
    with pytest.raises(InputError, match="field 'to': '' means no value"):
        table('{"from":"a","to":""}\n', "t.jsonl", map={"src": "from", "dst": "to"})
