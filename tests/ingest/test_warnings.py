"""What is read by the rules, but perhaps not as the user means, is a problem."""

import pytest

from fyke.problems import ProblemCode

TIMES, COLUMN = ProblemCode.TIMES_IN_SECONDS, ProblemCode.DOUBTFUL_COLUMN


@pytest.mark.parametrize(
    ("row", "code", "message"),
    [
        ("a,b,45719.375", TIMES, "if they are a spreadsheet's days"),
        ("a,b,20250303", TIMES, "for dates, give --time-format %Y%m%d,"),
        ("a,b,202503030915", TIMES, "for dates, give --time-format %Y%m%d%H%M,"),
        ("a,b,315532801", TIMES, "for seconds, give --time-unit s"),
        ("a,12.0,0", COLUMN, "column 'dst': ids are text, so '12.0' is not the node '12'"),
        ('"20,000",b,0', COLUMN, "column 'src': ids are text, so '20,000' is not the node '20000'"),
        ("1\u00a0000,b,0", COLUMN, "ids are text, so '1\\xa0000' is not the node '1000'"),
    ],
)
def test_a_warning_is_reported_once(table, problems, row, code, message):
    assert len(table(f"src,dst,ts\n{row}\n{row}\n", tiny=True)) == 2
    (problem,) = problems.current()
    assert (problem.code, problem.count) == (code, 1)
    assert message in problem.message


@pytest.mark.parametrize("content", ["node,amount\na,900\nb,050\nc,7\n", ":ID,amount\na,9.50\n"])
def test_numbers_that_are_read_as_text_are_a_problem(table, problems, content):
    table(content, cast={"amount": "string"})
    assert not problems.current()
    table(content)
    assert ["--cast amount=float" in own.message for own in problems.current()] == [True]


def test_edges_with_no_time_are_a_problem(table, problems):
    table("op,src,dst,ts\ninsert,a,b,5\ndelete,a,b,\n")
    table("node,ts\na,5\nb,\n")
    assert not problems.current()
    table("src,dst,ts\na,b,5\nb,c,\nc,d,\n", tiny=True)
    records = '{"a":1,"b":2,"at":5}\n{"a":2,"b":3,"at":null}\n'
    table(records, "t.jsonl", map={"src": "a", "dst": "b", "ts": "at"})
    found = sorted(
        (own.code, own.message.split(" is empty")[0], own.count) for own in problems.current()
    )
    assert found == [(COLUMN, "the column 'ts'", 2), (COLUMN, "the field 'at'", 1)]


@pytest.mark.parametrize("header", ["~id,~label", ":ID,:LABEL", "node,kind"])
def test_a_node_that_a_later_row_replaces_is_a_problem(table, problems, header):
    rows = f"{header}\nv1,Account\nv2,Account\nv1,Account\n"
    table(rows, tiny=True)
    table(rows + "v1,Sanctioned\n", op="merge")
    table("node,ts,kind\nv1,5,Account\nv1,6,Sanctioned\n")
    table("node,op,kind\nv1,insert,Account\nv1,insert,Sanctioned\n")
    assert not problems.current()
    table(rows + "v1,Sanctioned\n", tiny=True)
    assert [(own.code, own.count) for own in problems.current()] == [(ProblemCode.REPEATED_IDS, 1)]


def test_plain_or_declared_cells_raise_no_warning(table, problems):
    table("src,dst,ts,zip,note\n192.168.100.200,1.5,45719,02134,5 apples\n", time_unit="ms")
    table("src,dst,ts\na,b,60000\n")
    assert not problems.current()


def test_a_header_in_any_language_is_not_taken_for_an_edge_in_silence(table, problems):
    text = "送金元,送金先\nann,bob\n"
    assert len(table(text, header=True, columns=["src", "dst"])) == 1
    assert not problems.current()
    assert len(table(text)) == 2
    assert "is read as an edge; if it is the header" in problems.current()[0].message
