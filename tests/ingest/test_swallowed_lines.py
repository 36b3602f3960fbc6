"""No row is lost in a comment or between two quotes."""

import pytest

from fyke_server.ingest.errors import InputError

COLUMNS = {"columns": ["src", "dst", "n"]}


def sources(rows):
    return [event["src"] for _, event in rows]


@pytest.mark.parametrize(
    ("content", "keys", "line", "src"),
    [
        ("a b\n#python b\n", {}, 2, "#python"),
        ("#python b\na b\n", {}, 1, "#python"),
        ("#7,b,1\na,b,2\n", COLUMNS, 1, "#7"),
        ("src,dst,n\n# 12 High St,b,1\na,b,2\n", {}, 2, "# 12 High St"),
        ("src,dst,n\na,b,2\n% share,b,\n", {}, 3, "% share"),
    ],
)
def test_a_comment_that_could_be_a_row_needs_the_users_word(table, said, content, keys, line, src):
    with pytest.raises(InputError, match=f"t.csv:{line}: .*--comments or --no-comments"):
        table(content, skip_bad_rows=bool(keys), **keys)
    assert sources(table(content, "t", comments=True, **keys)) == ["a"]
    assert sorted(sources(table(content, "t", comments=False, **keys))) == [src, "a"]


def test_a_file_of_nothing_but_such_lines_is_not_empty(table):
    with pytest.raises(InputError, match=r"t.csv:1: .*--comments"):
        table("#a #b\n")


def test_comments_above_the_rows_need_no_word(table, said):
    assert sources(table("# Nodes: 2 Edges: 1\n# FromNodeId\tToNodeId\n# end\n1\t2\n")) == ["1"]
    assert not said


@pytest.mark.parametrize("tiny", [False, True])
def test_other_comments_are_counted(table, said, tiny):
    content = '#src,dst,n\n1,2,3\n# say, "when\n4,5,6\n# "done"\n'
    assert sources(table(content, tiny=tiny, **COLUMNS)) == ["1", "4"]
    assert said == ["t.csv:1: this line was left out as a comment, and so were 2 more"]


@pytest.mark.parametrize("tiny", [False, True])
@pytest.mark.parametrize("delimiter", ",\t")
@pytest.mark.parametrize("rows", ['a,b,"open\nc,d,x\n\ne,f,12"\n', 'a,"b,x\nc,d,x\ne,f",x\n'])
def test_two_stray_quotes_do_not_make_one_row_of_several(table, said, rows, delimiter, tiny):
    content = f"src,dst,title\n{rows}".replace(",", delimiter)
    with pytest.raises(InputError, match=r"t.csv:2: a quote opens here .*--no-quotes"):
        table(content, tiny=tiny, skip_bad_rows=True)
    assert sources(table(content, quotes=False)) == ["a", "c", "e"]
    assert sources(table(content, quotes=True)) == ["a"]
    assert not said


def test_a_cell_of_several_lines_is_mentioned(table, said):
    assert sources(table('src,dst,note\na,b,"Dear Bob,\nc,d,e\nAnn"\nf,g,h\n')) == ["a", "f"]
    assert said == ["t.csv:2: this row, whose quotes span several lines, was read as one"]
