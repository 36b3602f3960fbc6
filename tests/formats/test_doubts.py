"""What is read by the rules, but perhaps not as the user means, gets a remark."""

import pytest


@pytest.mark.parametrize(
    ("row", "remark"),
    [
        ("a,b,45719.375,1", "the times fall in 1970; if they are a spreadsheet's days"),
        ("a,b,20250303,1", "the times fall in 1970; for dates, give --time-format %Y%m%d"),
        ("a,12.0,,1", "column 'dst': ids are text, so '12.0' is not the node '12'"),
        ('"20,000",b,,1', "column 'src': ids are text, so '20,000' is not the node '20000'"),
        ("1\u00a0000,b,,1", "column 'src': ids are text, so '1\\xa0000' is not the node '1000'"),
        ("a,b,,$9800.50", "column 'amount' is text, as '$9800.50' has a unit"),
        ("a,b,,-9.50 €", "column 'amount' is text, as '-9.50 €' has a unit"),
        ("a,b,,12 EUR", "column 'amount' is text, as '12 EUR' has a unit"),
        ("a,b,,12%", "column 'amount' is text, as '12%' has a unit"),
    ],
)
def test_a_doubt_is_said_once(table, said, row, remark):
    assert len(table(f"src,dst,ts,amount\n{row}\n{row}\n", tiny=True, parallel=True)) == 2
    assert [text.startswith(f"t.csv: {remark}") for text in said] == [True], said


def test_plain_or_declared_cells_raise_no_doubt(table, said):
    text = "src,dst,ts,amount,note\n192.168.100.200,1.5,45719,$5,5 apples\n"
    table(text, time_unit="ms", cast={"amount": "string"})
    assert not said


def test_a_header_in_any_language_is_not_taken_for_an_edge_in_silence(table, said):
    text = "送金元,送金先\nann,bob\n"
    assert len(table(text)) == 2
    assert "is read as an edge; if it is the header" in said.pop()
    assert len(table(text, header=True, columns=["src", "dst"])) == 1
    assert not said
