"""How the cells of a table are read as values and times."""

import shlex
from datetime import datetime

import pytest

from fyke_server.ingest.errors import InputError


@pytest.fixture
def column(table):
    def column(cells, name="x", delimiter=",", **keys):
        rows = [("src", "dst", name), *(("a", "b", f'"{cell}"') for cell in cells)]
        read = table("".join(delimiter.join(row) + "\n" for row in rows), op="replace", **keys)
        return [event.get("props", event).get(name) for _, event in read]

    return column


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "", "-9007199254740993"], [1, None, -9007199254740993]),
        (["1", "2.50", "1e3", ".5"], [1.0, 2.5, 1000.0, 0.5]),
        (["0.5", "9007199254740993"], [0.5, 9007199254740993]),
        (["TRUE", "false"], [True, False]),
        (["1,234", "1,234.5"], [1234.0, 1234.5]),
        (["1.234", "9,5", "1 234,5"], [1234.0, 9.5, 1234.5]),
        (["90210", "02134"], None),
        (["01", "99999999999999999999"], None),
        (["+4915112345678", "+12025550100"], None),
        (["- $220.00", "+ $75.00", "$-1", "-$2", "($3.50)"], [-220.0, 75.0, -1.0, -2.0, -3.5]),
        (["1.234,50 €", "\u22129,5\u00a0€", "7,00-"], [1234.5, -9.5, -7.0]),
        (["€ 5,-", "€ 7,50"], [5.0, 7.5]),
        (
            ["9500,-", "1.200,-", "€ 9.500,--", "-3,-", "(4,-)"],
            [9500.0, 1200.0, 9500.0, -3.0, -4.0],
        ),
        (["CHF 20.-", "CHF 9'500.\u2013", "1.- CHF", "2.50-"], [20.0, 9500.0, 1.0, -2.5]),
        (["Rs. 1,23,456.00", "Rs. 500/-"], [123456.0, 500.0]),
        (["Rp 9.500,00"], [9500.0]),
        (["9500元"], [9500]),
        (["'-9500.00", "12.50"], [-9500.0, 12.5]),
        (["'+4915112345678"], None),
        (["$ -", "$ 5.25", "$-   "], [0.0, 5.25, 0.0]),
        (["kr. 12,50", "3,00 kr."], [12.5, 3.0]),
        (["1000円"], [1000]),
        (["5 dollars", "20 dollars"], [5, 20]),
        (["5 eur", "7 eur"], [5, 7]),
        (["USD 12", "13USD", "14"], [12, 13, 14]),
        (["R$ 5,25", "R$ (1,00)"], [5.25, -1.0]),
        (["\u20b912,34,567.50"], [1234567.5]),
        (["+1500000", "-200"], [1500000, -200]),
        (["+1500000000", "12.5"], [1500000000.0, 12.5]),
        (["NULL", "NA", "-", "\\N", "None", "120.5"], [*[None] * 5, 120.5]),
        (["NULL", "NULL"], [None, None]),
        (["NULL", "true"], [None, True]),
        (["NA", "NA"], None),
        (["CAD001", "PLN-7"], None),
        (["v1.2", "12B", "ABC 123", "5 apples", "$HOME"], None),
        (["192.168.100.200"], None),
        (["NA", "NAN", "7", "inf", "NULL"], None),
        (["a\\b\tc\x01", "é\n東"], None),
    ],
)
def test_a_columns_values_decide_its_kind(column, cells, values):
    assert repr(column(cells)) == repr(values or cells)


def test_a_later_block_keeps_the_kind_and_loses_nothing(column):
    assert repr(column(["", "1", "2.5"], tiny=True)) == "[None, 1, 2.5]"
    assert column(["x1", "1"], tiny=True) == ["x1", "1"]
    assert column(["NULL", "n/a", "$1"], tiny=True) == [None, None, 1]
    with pytest.raises(InputError, match=r"t.csv:3: .*began as text.*--null pending"):
        column(["pending", "1"], tiny=True)
    assert column(["9,5", "1.234"], tiny=True) == [9.5, 1234]
    with pytest.raises(InputError, match=r"t.csv:3: .*'007' .*--cast x=string"):
        column(["1", "007"], tiny=True)


@pytest.mark.parametrize(
    ("cells", "delimiter", "message", "keys", "values"),
    [
        (["1", "1,234"], ",", "--decimal", {"decimal": ","}, [1, 1.234]),
        (["1", "1.234"], ";", "--decimal", {"decimal": ","}, [1, 1234]),
        (["1", "?", "?", "?"], ",", "--null", {"null": ["?"]}, [1, None, None, None]),
        (["$1", "€2"], ",", "is not in", {"cast": {"x": "float"}}, [1, 2]),
        (["", "3%"], ",", "--cast x=float", {"cast": {"x": "float"}}, [None, 3]),
        (["", "€1.234"], ",", "--decimal", {"decimal": ","}, [None, 1234]),
        (["1", "9" * 20], ",", "--cast x=float", {"cast": {"x": "float"}}, [1, 1e20]),
        (["1.5", "9" * 20], ",", "=string", {"cast": {"x": "string"}}, ["1.5", "9" * 20]),
        (["1", "1a"], ",", "--cast x=string", {"cast": {"x": "string"}}, ["1", "1a"]),
        (["1.5", "2,5"], ",", "--cast", {"cast": {"x": "ignore"}}, [None, None]),
        (["1", "1e999"], ",", "--cast", {"cast": {"x": "string[]"}}, [["1"], ["1e999"]]),
    ],
)
def test_an_ambiguous_value_names_the_flag_that_settles_it(
    column, cells, delimiter, message, keys, values
):
    with pytest.raises(InputError, match=f"t.csv:3: column 'x'.*{message}"):
        column(cells, delimiter=delimiter)
    assert column(cells, delimiter=delimiter, **keys) == values


@pytest.mark.parametrize("cell", ["$1.2M", "5.00 CR", "12 XYZ", "XYZ 12.50", "1.5k", "chf 5.00"])
def test_an_amount_with_no_sure_reading_does_not_become_text(column, cell):
    with pytest.raises(InputError, match=r"t.csv:2: column 'x'.*--cast x=string"):
        column([cell])


@pytest.mark.parametrize(
    ("name", "cells", "values"),
    [
        *(("x", [f"{unit} 9,500.00"], [9500]) for unit in ("RM", "KSh", "Fr.", "S/")),
        ("x", ["R 1 200,50"], [1200.5]),
        ("x", ["R9500.00", "R12.50"], [9500, 12.5]),
        ("x", ["RM 9500", "RM 20"], [9500, 20]),
        ("x", ["9500圓"], [9500]),
        ("x", ["0.5 Ether"], [0.5]),
        ("x", ["3 wei"], [3]),
        ("x", ["0x1bc16d674ec80000", "0x0"], [2e18, 0]),
        ("Net amount", ["0000009500", "0000000020"], [9500, 20]),
    ],
)
def test_a_marked_number_is_refused_or_warned_of_with_advice_that_reads_it(
    column, problems, name, cells, values
):
    try:
        column(cells, name)
        message = problems.current()[0].message
    except InputError as error:
        message = str(error)
    assert shlex.join(["--cast", f"{name}=float"]) in message
    assert column(cells, name, cast={name: "float"}) == values


@pytest.mark.parametrize("cell", ["1.5k", "$1.2M", "5.00 DR", "2 Mio", "3万", "12B", "x1"])
def test_a_cast_drops_no_scale_or_sign(column, cell):
    with pytest.raises(InputError, match="is no float"):
        column([cell], cast={"x": "float"})


def test_codes_raise_no_warning(column, problems):
    column(["0x" + "a1" * 20, "0x" + "b2" * 32], "value")
    column(["0x1f", "0x2e"])
    column(["ACC001", "12B", "v1.2"])
    column(["0000009500", "0000000020"], "account")
    assert not problems.current()


def test_a_format_must_give_the_year_and_a_known_zone(column):
    zoned = {"time_format": "%Y-%m-%d %H:%M %Z"}
    assert (
        column(["1970-01-02 00:00 UTC", "1970-01-02 00:00 GMT"], "ts", **zoned) == [86_400_000] * 2
    )
    with pytest.raises(InputError, match=r"t.csv:2: .*EST.*only UTC and GMT"):
        column(["2025-03-03 09:00 EST"], "ts", **zoned)
    with pytest.raises(InputError, match="has no year"):
        column(["Mar 03 09:00:00"], "ts", time_format="%b %d %H:%M:%S", skip_bad_rows=True)


def test_a_word_for_no_time_names_its_flag(column):
    with pytest.raises(InputError, match=r"'NULL' is no time.*--null"):
        column(["NULL"], "ts")
    assert column(["5", "NULL"], "ts", null=["NULL"]) == [5, None]


def test_a_number_is_noticed_below_any_number_of_words_for_no_value(column):
    assert column(["NA"] * 1500 + ["2.5"])[-2:] == [None, 2.5]
    with pytest.raises(InputError, match=r"t.csv:2: column 'x': 'pending'.*--null"):
        column(["pending", "unknown", "tbd"] * 500 + ["2.5"])


@pytest.mark.parametrize(("kind", "cell"), [("int", "1.5"), ("bool", "2"), ("int[]", "1;x")])
def test_a_cell_must_be_of_its_declared_kind(column, kind, cell):
    with pytest.raises(InputError, match=f"t.csv:3: column 'x': '{cell}' is no "):
        column(["1", cell], cast={"x": kind})


@pytest.mark.parametrize(
    ("cell", "keys", "moment"),
    [
        ("1.001", {"time_unit": "s"}, "1970-01-01T00:00:01.001"),
        ("1709296200000999", {"time_unit": "us"}, "2024-03-01T12:30"),
        ("2024-03-01T13:30:00.5+01:00", {}, "2024-03-01T12:30:00.500"),
        ("2024-03-01 07:00:00.1239-0530", {}, "2024-03-01T12:30:00.123"),
        ("2024/3/1 9:05", {}, "2024-03-01T09:05"),
        ("2024-03-01", {"date_order": "dmy"}, "2024-03-01"),
        ("01-Mar-2024", {"date_order": "mdy"}, "2024-03-01"),
        ("March 2, 2024 12:30 AM", {}, "2024-03-02T00:30"),
        ("Fri, 01 Mar 2024 12:30:00 GMT", {}, "2024-03-01T12:30"),
        ("1.3.2024 12:30", {"date_order": "dmy"}, "2024-03-01T12:30"),
        ("1/3/2024 1:30:00 PM", {"date_order": "mdy"}, "2024-01-03T13:30"),
        ("1 Sept. 2024, 1:00:01,5 UTC+01", {}, "2024-09-01T00:00:01.500"),
        ("2024-Mar-1 9:05pm", {}, "2024-03-01T21:05"),
        ("20240301", {"time_format": "%Y%m%d"}, "2024-03-01"),
        ("1/3/24 13:30 +0100", {"time_format": "%d/%m/%y %H:%M %z"}, "2024-03-01T12:30"),
    ],
)
def test_each_spelling_gives_its_moment(column, cell, keys, moment):
    since = datetime.fromisoformat(moment) - datetime(1970, 1, 1)
    assert column([cell, ""], "ts", **keys) == [round(since.total_seconds() * 1000), None]


@pytest.mark.parametrize(
    "cell",
    [
        *("2023-02-29", "2024-03-01 24:10", "2024-03-01 13:00 PM", "2024-03-01 12:00 CET"),
        *("1/3/24", "1.7E+12", "1709296200000000", "9" * 400, "2999-01-01", "1 Foo 2024"),
    ],
)
def test_what_is_no_time_is_refused(column, cell):
    with pytest.raises(InputError, match=r"t.csv:3: column 'ts': .*--time-unit"):
        column(["5", cell], "ts", date_order="dmy")


def test_day_and_month_are_never_guessed_nor_skipped(column):
    with pytest.raises(InputError, match=r"t.csv:2: .*'25/03/2024' .*--date-order"):
        column(["25/03/2024"], "ts", skip_bad_rows=True)


@pytest.mark.parametrize(("cell", "mark"), [("1\u00a0200", None), ("1,200", "."), ("1.200", ",")])
def test_marks_between_thousands_leave_a_column_whole(table, cell, mark):
    events = table(f"node|count\na|3\nb|{cell}\n", decimal=mark)
    assert [repr(event["props"]["count"]) for _, event in events] == ["3", "1200"]
