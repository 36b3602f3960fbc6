import pytest

from fyke_server.ingest.errors import InputError
from tests.ingest.test_tables import edge


@pytest.fixture
def read(table):
    """Pieces of other sizes are tried with the saved forms."""
    return lambda content: table(content, "input")


@pytest.mark.parametrize(
    "line",
    ["a b", "a\tb", " a  \t b ", "a,b", "a , b", "a;b", "a|b", '"a","b"', "a,b,,", "a b # why"],
)
def test_any_usual_separator_gives_the_same_edge(read, line):
    assert read(line) == [(1, edge("a", "b"))]


@pytest.mark.parametrize(
    ("line", "src", "dst"),
    [
        ("007 7", "007", "7"),
        ("1.0 1e3", "1.0", "1e3"),
        ("9007199254740993 -1", "9007199254740993", "-1"),
        ('"Lee, Ann","say ""hi"""', "Lee, Ann", 'say "hi"'),
        (r"corp\nina corp\tom", r"corp\nina", r"corp\tom"),
        ("ann #python", "ann", "#python"),
        ("%20 50%", "%20", "50%"),
        ("{6F96} [::1]", "{6F96}", "[::1]"),
        ("v e", "v", "e"),
    ],
)
def test_ids_are_kept_as_written(read, line, src, dst):
    assert read(line) == [(1, edge(src, dst))]


def test_comments_and_empty_rows_are_skipped_but_counted(read):
    content = "# from to\n% asym unweighted\n\n,\n1 2\n  # more\n2 3\n"
    assert [line for line, _ in read(content)] == [5, 7]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2,5", "has 3 columns"),
        ("1 2 0,5", "has 4 columns"),
        ("New York,Boston", "put double quotes around a cell"),
        ("#N/A,2", "'#N/A' is what a spreadsheet left of an id"),
        ("1,#REF!", "'#REF!' is what a spreadsheet left of an id"),
        ("1", "'1' has 1 of 2 columns"),
        ("1,", "the row has no dst"),
        ("1,,2", "has 3 columns"),
        ('"1,2', "a quote is never closed"),
        ("1 \x002", "a zero byte"),
    ],
)
def test_a_line_that_is_not_one_edge_is_refused_by_number(read, line, message):
    with pytest.raises(InputError, match=f"input:3: .*{message}"):
        read(f"5 6\n\n{line}\n6 7\n")


@pytest.mark.parametrize(
    "content",
    ["payer,payee\nann,bob", "FromNodeId\tToNodeId\nann\tbob", '"From","To"\na,b', "id1 id2\n1 2"],
)
def test_what_may_be_a_header_is_neither_loaded_nor_skipped(read, content):
    with pytest.raises(InputError, match=r"input:2: .* may be column names or a row"):
        read("# edges\n" + content)


def test_column_names_further_down_are_an_edge(read):
    assert read("ann bob\nsource target")[1] == (2, edge("source", "target"))
