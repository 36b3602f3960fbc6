"""However a file was saved, it gives the clean file's events, on the same lines."""

import gzip

import pytest

from fyke_server.ingest import text
from fyke_server.ingest.errors import InputError

SAMPLES = {
    "json lines": '{"src": "zoë", "dst": "007"}\n\n{"src": "007", "dst": "東京"}\n',
    "json array": '[{"src": "zoë", "dst": "007"},\n\n{"src": "007", "dst": "東京"}]\n',
    "edge list": "zoë 007\n\n007 東京\n",
}
EDGES = [(1, ("zoë", "007")), (3, ("007", "東京"))]

SAVES = {
    "clean": str.encode,
    "no final line end": lambda text: text.rstrip().encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "padded lines": lambda text: text.replace("\n", " \t\n  ").encode(),
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with a mark": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzipped utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_a_saved_form_reads_like_the_clean_file(read, save):
    for sample in SAMPLES.values():
        assert [(line, (own["src"], own["dst"])) for line, own in read(save(sample))] == EDGES


def test_files_joined_with_their_byte_order_marks_keep_clean_ids(read):
    joined = "a b\n".encode("utf-8-sig") + "b c\n".encode("utf-8-sig")
    assert [event["src"] for _, event in read(joined)] == ["a", "b"]


@pytest.mark.parametrize("content", ["", "\n\n", "# only a comment"])
def test_a_file_with_no_records_has_no_events(read, content):
    assert read(content) == []


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_legacy_encoding_is_refused_at_its_line(read, line_end):
    with pytest.raises(InputError, match=r"input:3: this is not UTF-8 text; save the file as"):
        read(f"a b{line_end}b c{line_end}c zoë x".encode("cp1252"))


def test_a_truncated_gzip_file_is_refused(read):
    with pytest.raises(InputError, match="the gzip data is damaged"):
        read(gzip.compress(b"a b\n" * 50)[:-6])


def test_a_line_without_end_is_not_held_whole(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_EVENT_CHARS", 100)
    with pytest.raises(InputError, match="input:2: the line is over"):
        read("a b\n" + "c" * 200)
