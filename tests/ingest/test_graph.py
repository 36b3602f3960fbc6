import pytest

from fyke_server.ingest.errors import InputError


def test_each_kind_of_line_becomes_its_event(read):
    assert read("# a graph\nv 01 7\ne\t01  2 5\n\n-e 01 2 5\n-v 01 7\n") == [
        (2, {"node": "01", "labels": ["7"]}),
        (3, {"src": "01", "dst": "2", "type": "5"}),
        (5, {"op": "delete", "src": "01", "dst": "2", "type": "5"}),
        (6, {"op": "delete", "node": "01"}),
    ]


@pytest.mark.parametrize(("a", "b"), [("1", "2"), ("9", "10"), ("07", "7"), ("3", "3")])
def test_an_edge_has_one_identity_whichever_end_comes_first(read, a, b):
    (_, inserted), (_, deleted) = read(f"e {a} {b} 0\n-e {b} {a} 0\n")
    assert deleted == inserted | {"op": "delete"}
    assert sorted([inserted["src"], inserted["dst"]]) == sorted([a, b])


@pytest.mark.parametrize("line", ["e 1 2", "v 1", "v 1 2 3", "x 1 2", 'v "1" 2', "1 2"])
def test_a_malformed_line_is_refused_by_number(read, line):
    with pytest.raises(InputError, match="input:2: expected 'v ID LABEL' or"):
        read(f"v 0 0\n{line}\n")


def test_the_extension_settles_the_format(read):
    with pytest.raises(InputError, match=r"data\.graph:1: expected 'v ID LABEL' or"):
        read("1 2\n", name="data.graph")
