"""JSON events under --sort-by-time and --skip-bad-rows."""

import json

import pytest

from fyke_server.ingest.errors import InputError

EVENTS = [
    {"node": "first"},
    {"src": "a", "dst": "b", "ts": "1970-01-01T00:00:03Z"},
    {"src": "b", "dst": "c", "ts": 1000},
    {"op": "delete", "src": "a", "dst": "b"},
    {"op": "batch", "events": [{"src": 2**70, "dst": "d", "ts": 2000}]},
    {"op": "tick", "ts": 1000},
]
FAULTY = '{"node": 1}\n{"node": 2, "colour": 3}\n \n{"src": 1}\n{"ts": NaN}\n{"nod\n{"node": 3}\n'


@pytest.mark.parametrize("tiny", [False, True])
@pytest.mark.parametrize("text", ["\n\n".join(map(json.dumps, EVENTS)), json.dumps(EVENTS)])
def test_events_are_sorted_and_one_with_no_time_stays_after_those_above(table, said, text, tiny):
    events = table(text, "day.json", tiny, sort_by_time=True)
    assert [event for _, event in events] == [EVENTS[at] for at in (0, 2, 5, 4, 1, 3)]
    assert not said


@pytest.mark.parametrize(("tiny", "sort"), [(False, False), (True, False), (True, True)])
def test_each_bad_event_is_reported_at_its_line_and_left_out(table, said, tiny, sort):
    events = table(FAULTY, "t.jsonl", tiny, skip_bad_rows=True, sort_by_time=sort)
    assert events == [(1, {"node": 1}), (7, {"node": 3})]
    places = [text.partition(": skipped: ")[0] for text in said]
    assert places == [*(f"t.jsonl:{line}" for line in (2, 4, 5, 6)), "t.jsonl: skipped 4 bad rows"]
    assert "it has no NaN" in said[2]


def test_sorting_alone_skips_nothing(table):
    with pytest.raises(InputError, match=r"t\.jsonl:2: .*colour"):
        table(FAULTY, "t.jsonl", sort_by_time=True)
