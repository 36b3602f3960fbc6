"""Results in pages that are all of one step."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.service.samples import EDGES, TWO_HOPS, bag, edge, fan, problem
from tests.support.forked import serving
from tests.support.metrics import scrape
from tests.support.server import eventually

RESULTS = "/v1/queries/q/results"
REPEATED = "MATCH (a)-->(b) RETURN a"
GROUPED = "MATCH (a)-->(b) RETURN b, count(*) AS n"


def open_cursors(server):
    return scrape(server)["fyke_cursors",]


@pytest.mark.parametrize("query", [EDGES, REPEATED, GROUPED])
@pytest.mark.parametrize("is_registered", [True, False])
def test_pages_add_up_to_the_result_at_one_seq_while_all_else_changes(server, query, is_registered):
    seq = server.send(*fan(30))
    server.register("q", query)
    expected = server.rows("q")
    request = ("GET", RESULTS) if is_registered else ("POST", "/v1/match", {"query": query})
    pages = [server.call(*request, paged=True, limit=10)]
    server.send({"op": "delete", "node": "hub"}, *(edge("new", number) for number in range(40)))
    pages.append(server.call(*request, cursor=pages[-1]["next"], limit=7))
    server.call("DELETE", "/v1/queries/q")
    server.send({"op": "delete", "node": "new"}, *(edge(number, "x") for number in range(40)))
    pages.append(server.call(*request, cursor=pages[-1]["next"], limit=13))
    assert [(page["seq"], len(page["rows"]), page["truncated"]) for page in pages] == [
        (seq, 10, True),
        (seq, 7, True),
        (seq, 13, False),
    ]
    assert "next" not in pages[-1]
    assert bag(row for page in pages for row in page["rows"]) == bag(expected)
    assert open_cursors(server) == 0


def test_an_answer_has_no_cursor_unless_one_is_asked_for_and_needed(server):
    server.send(*fan(3))
    server.register("q", EDGES)
    for asked in ({"limit": 2}, {"limit": 3, "paged": True}):
        assert list(server.call("GET", RESULTS, **asked)) == ["seq", "rows", "truncated"]
    assert open_cursors(server) == 0


def test_a_page_of_large_rows_ends_early(server):
    server.send(*fan(100, padding=1000), *(edge(number, "hub") for number in range(200)))
    server.register("q", TWO_HOPS)
    pages = [server.call("GET", RESULTS, paged=True, limit=1_000_000)]
    while "next" in pages[-1]:
        pages.append(server.call("GET", RESULTS, cursor=pages[-1]["next"], limit=1_000_000))
    rows = [tuple(row.values()) for page in pages for row in page["rows"]]
    assert len(pages) > 1
    assert len(rows) == len(set(rows)) == 20_000


def test_a_retry_gets_the_same_page_and_a_wrong_cursor_is_refused(server):
    def ask(cursor):
        return server.http.get(RESULTS, params={"cursor": cursor, "limit": 2})

    server.send(*fan(6))
    server.register("q", EDGES)
    first = server.call("GET", RESULTS, paged=True, limit=2)
    with ThreadPoolExecutor() as pool:
        second, *repeats = [answer.json() for answer in pool.map(ask, [first["next"]] * 4)]
    assert repeats == [second] * 3
    elsewhere = server.http.post(f"/v1/match?cursor={second['next']}", json={"query": EDGES})
    assert "another query" in problem(elsewhere, 422, "invalid_request")["detail"]
    last = ask(second["next"]).json()
    assert ask(second["next"]).json() == last
    assert bag(first["rows"] + second["rows"] + last["rows"]) == bag(server.rows("q"))
    problem(ask(first["next"]), 410, "cursor_expired")
    assert "'cursor'" in problem(ask("page two"), 422, "invalid_request")["detail"]


def test_cursors_are_few_and_do_not_last(tmp_path):
    def begin(limit=1):
        return server.http.get(RESULTS, params={"paged": True, "limit": limit})

    def go_on(page, limit=1):
        return server.http.get(RESULTS, params={"cursor": page.json()["next"], "limit": limit})

    flags = "--max-cursors", "1", "--cursor-seconds", "0.7", "--pin-seconds", "1.5"
    with serving(tmp_path, *flags) as server:
        server.send(*fan(100))
        server.register("q", EDGES)
        finished = begin()
        assert "--max-cursors" in problem(begin(), 429, "too_many_cursors")["detail"]
        assert begin(limit=100).is_success
        assert not go_on(finished, limit=100).json()["truncated"]

        abandoned = begin()
        assert open_cursors(server) == 1
        time.sleep(0.9)
        problem(go_on(abandoned), 410, "cursor_expired")

        began, page = time.monotonic(), begin()
        while page.is_success:
            time.sleep(0.05)
            page = go_on(page)
        assert page.json()["code"] in ("cursor_expired", "time_limit")
        assert time.monotonic() - began > 1.4
        eventually(lambda: open_cursors(server) == 0)
