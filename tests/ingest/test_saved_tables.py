"""A table gives the same events however it was saved, and a bad row is named by its line."""

import csv
import gzip
import io
import random

import pytest

from fyke_server.ingest.errors import InputError
from fyke_server.ingest.files import delimited
from fyke_server.ingest.files.delimited import Layout
from fyke_server.ingest.files.reading import Reading
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.ingest.text import Piece

CLEAN = "src,dst,amount\nzoë,007,9.5\n#7,zoë,1200.0\n"
EVENTS = [
    {"src": "zoë", "dst": "007", "type": "EDGE", "props": {"amount": 9.5}},
    {"src": "#7", "dst": "zoë", "type": "EDGE", "props": {"amount": 1200.0}},
]
SAVED = {
    "clean": CLEAN,
    "marked": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows": CLEAN.replace("\n", "\r\n").rstrip(),
    "old mac": CLEAN.replace("\n", "\r"),
    "european": "sep=;\nsrc;dst;amount\nzoë;007;9,5\n#7;zoë;1.200,00\n",
    "titled": 'All payments\n"Made:","1 May, 2024",\n,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "padded": CLEAN.replace("\n", ",,\n"),
    "spaced": CLEAN.replace("src,dst", " SRC,Dst").replace(",", " , "),
    "quoted": '"src","dst","amount"\n"zoë", "007","9.5"\n"#7","zoë","1,200"\n',
    "joined": CLEAN.replace("#7", "\ufeffsrc,dst,amount\n# part two\n#7"),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_saved_form_gives_the_clean_files_events(table, form):
    assert [event for _, event in table(SAVED[form])] == EVENTS


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be", "utf-32"])
def test_another_encoding_must_be_named(table, encoding):
    with pytest.raises(InputError, match=r"t.csv:\d: .*--encoding"):
        table(CLEAN.encode(encoding))
    assert [event for _, event in table(CLEAN.encode(encoding), encoding=encoding)] == EVENTS


def test_a_wrong_encoding_does_not_garble_a_marked_file(table):
    assert [event for _, event in table(SAVED["marked"], encoding="cp1252")] == EVENTS


def test_a_title_as_wide_as_the_header_needs_skip_lines(table):
    with pytest.raises(InputError, match=r"t.csv:2: .*--skip-lines 1"):
        table("made,by,ann\n" + CLEAN)
    assert table("made,by,ann\n" + CLEAN, skip_lines=1) == list(enumerate(EVENTS, 3))


def test_a_header_is_found_below_very_long_comments(table):
    assert table("# about\n# this\n" + CLEAN, tiny=True) == list(enumerate(EVENTS, 4))


def test_a_recased_header_gets_a_remark(table, said):
    assert table("Src,Dst,Amount\na,b,1\n")[0][1]["props"] == {"Amount": 1}
    assert "'Amount'" in said[0]


@pytest.mark.parametrize(("seed", "tiny"), [(0, True), (1, False), (2, False), (3, False)])
def test_whatever_the_csv_module_writes_comes_back_with_its_line(table, seed, tiny):
    draw, text, written = random.Random(seed), io.StringIO(), []
    writer = csv.writer(text, delimiter=draw.choice(",;|\t"))
    writer.writerow(["src", "dst", "note"])
    for _ in range(10):
        cells = ["x" + "".join(draw.choices('ab,;|"\n\\# é', k=3)) + "y" for _ in range(3)]
        written.append((text.getvalue().count("\n") + 1, cells))
        writer.writerow(cells)
    read = table(text.getvalue(), tiny=tiny, quotes=True)
    assert [(line, [e["src"], e["dst"], e["props"]["note"]]) for line, e in read] == written


@pytest.mark.parametrize("tiny", [False, True])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("c,d", "has 2 of 3 columns"),
        ("c,d,1,5", "has 4 columns, not 3"),
        ("c,,1", "no dst: column 'dst' is empty"),
        ('c,"d,1', "a quote is never closed"),
        ('c,"d"e,1', "text follows a closing quote"),
        ("c,d\0,1", "zero byte"),
        ("4.61E+18,d,1", "what a spreadsheet left of an id"),
        ("#N/A,d,1", "what a spreadsheet left of an id"),
        ("c,d,x", "is no number"),
    ],
)
def test_a_bad_row_is_named_and_skipped_only_on_request(table, said, row, cause, tiny):
    content = f'src,dst,n\n"a\nb",c,1\n{row}\ne,f,2\n'
    with pytest.raises(InputError, match=f"t.csv:4: .*{cause}.*--skip-bad-rows"):
        table(content, tiny=tiny)
    assert [line for line, _ in table(content, tiny=tiny, skip_bad_rows=True, quotes=True)] == [
        2,
        5,
    ]
    assert said[0].startswith("t.csv:4: skipped: ")
    assert said[1:] == ["t.csv: skipped 1 bad row"]


def test_a_stray_quote_does_not_hold_the_rest_of_the_file(table, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_ROW_CHARS", 10)
    with pytest.raises(InputError, match=r"t.csv:2: a quote is never closed"):
        table('src,dst\na,"b\n' + "c,d\n" * 9 + 'e"\n', tiny=True)


@pytest.mark.parametrize("delimiter", ",\t ")
def test_polars_and_the_csv_module_split_a_line_alike(delimiter):
    rng = random.Random(1)
    cells = [
        "a",
        "x^",
        "\ufeffa",
        "",
        " ",
        " a\u00a0",
        "\\",
        '""',
        '"a"',
        '"a,\t b"',
        '""""',
        '" a""b"',
    ]
    text = "".join(delimiter.join(rng.choices(cells, k=3)) + "\n" for _ in range(400))
    layout = Layout(delimiter, ["a", "b", "c"], Mapping(comments=False))

    def read(prefix):
        piece = Piece("t", 1, "".join(f"{prefix}{delimiter}{line}\n" for line in text.split("\n")))
        wider = layout._replace(names=["mark", *layout.names])
        (block,) = delimited.read_rows([piece], wider, Reading("t", layout.mapping))
        return [*map(list, [block.lines, *block.columns[1:]])], block.faults.keys()

    assert read("x") == read("#")  # Polars is given no line that starts like a comment.
    assert len(read("x")[0][0]) > 100
