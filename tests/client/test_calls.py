import copy
import inspect
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest

from fyke import EventError, QueryError
from fyke_client import AsyncClient, Client, NoAnswerError, RefusedError, ServerError
from tests.support.forked import serving
from tests.support.manual import examples
from tests.support.scripted import answering

EDGE = {"src": "a", "dst": "b"}


def test_a_query_is_registered_amended_read_and_dropped(connect, server):
    client, text = connect(server.url), "MATCH (a)-[e]->(b) WHERE e.size > $least RETURN a"
    assert client.register("big", text, params={"least": 10})["columns"] == ["a"]
    accepted, seq = client.send({"src": n, "dst": "z", "props": {"size": n}} for n in (5, 50))
    assert (accepted, client.status()["seq"]) == (2, seq)
    assert client.results("big") == (seq, [{"a": "50"}], False)
    assert client.witness("big", {"a": "50"})["edges"][0]["src"] == "50"
    assert client.match(text, params={"least": 0}, limit=1).truncated

    assert client.set_params("big", {"least": 1})["seq"] == seq + 1
    assert len(client.results("big").rows) == 2
    with pytest.raises(RefusedError) as refusal:
        client.register("big", "MATCH (a)")
    assert (refusal.value.status, refusal.value.code) == (409, "query_conflict")
    client.register("big", "MATCH (a)", replace=True)
    assert client.describe("big")["definition"]["query"] == "MATCH (a)"
    assert client.explain("big").keys() > client.explain({"query": "MATCH (a)"}).keys()
    assert [each["name"] for each in client.queries()] == ["big"]
    client.drop("big")
    assert client.call("GET", "/v1/queries") == {"queries": []}


def test_any_field_is_amended_and_none_resets_it(connect, server):
    client, text = connect(server.url), "MATCH (a)-[e]->() WHERE $least <= e.size <= $most RETURN a"
    query_id = client.register("q", text, params={"least": 1, "most": 9})["query_id"]
    seq = client.send({"src": n, "dst": "z", "props": {"size": n}} for n in (5, 50)).seq

    amended = client.amend("q", params={"most": 99}, key=["a"])
    assert (amended["query_id"], amended["seq"]) == (query_id, seq + 1)
    assert amended["definition"]["params"] == {"least": 1, "most": 99}
    assert amended["definition"]["key"] == ["a"]
    assert len(client.results("q").rows) == 2

    amended = client.amend("q", query=text.replace("$least", "10 * $least"), key=None)
    assert (amended["query_id"], amended["definition"]["key"]) == (query_id, None)
    assert client.results("q").rows == [{"a": "50"}]


def test_events_whose_answer_was_lost_are_applied_once(connect, server, relay):
    before, relay.cuts = server.status()["seq"], [0, 20]
    assert connect(relay.url).send([EDGE, EDGE]) == (2, before + 2)
    assert (relay.cuts, server.status()["seq"]) == ([], before + 2)


def test_a_send_that_gave_up_can_be_repeated_under_its_key(connect, server, relay):
    before, relay.cuts = server.status()["seq"], [0]
    client = connect(relay.url, retry_seconds=0)
    with pytest.raises(NoAnswerError) as failure:
        client.send(EDGE)
    assert client.send(EDGE, key=failure.value.key).seq == before + 1
    assert client.send(EDGE).seq == before + 2


def test_an_amendment_whose_answer_was_lost_is_not_repeated(connect, server, relay):
    server.register("q", "MATCH (a {x: $x})", params={"x": 1})
    before, relay.cuts = server.status()["seq"], [0]
    with pytest.raises(NoAnswerError):
        connect(relay.url).set_params("q", {"x": 2})
    assert server.status()["seq"] == before + 1


def test_a_retry_waits_as_long_as_the_server_asks(connect):
    busy = 429, {"Retry-After": "1"}, {"code": "overloaded"}
    with answering(busy, (200, {}, {"accepted": 1, "seq": 7})) as (url, seen):
        assert connect(url).send(EDGE) == (1, 7)
    (first, key), (second, same_key) = seen
    assert second - first >= 1
    assert key == same_key


def test_a_receipt_counts_old_edges_and_is_still_a_pair(connect):
    with answering((200, {}, {"accepted": 3, "seq": 7, "too_old": 2})) as (url, _):
        accepted, seq = receipt = connect(url).send(EDGE)
    assert (accepted, seq, copy.copy(receipt).too_old) == (3, 7, 2)
    assert repr(receipt) == "Receipt(accepted=3, seq=7, too_old=2)"


def test_an_answer_that_is_not_fykes_is_named():
    with (
        answering((200, {}, ["hello"])) as (url, _),
        Client(url) as client,
        pytest.raises(ServerError, match="is it a fyke server"),
    ):
        client.send(EDGE)


def test_values_are_sent_exactly_or_refused_with_their_place(server):
    with Client(server.url) as client:
        props = {"n": np.int64(2**62 + 1), "list": np.array([0.5])}
        client.send(EDGE | {"ts": datetime(1970, 1, 2, tzinfo=UTC), "props": props})
        (row,) = client.match("MATCH ()-[e]->() RETURN e.ts, e.n, e.list").rows
        assert list(row.values()) == [86_400_000, 2**62 + 1, [0.5]]
        for bad in (float("nan"), "\udce9", np.datetime64(0, "ns"), object()):
            with pytest.raises(EventError, match=r"event 2, field 'props\.x': JSON cannot hold"):
                client.send([EDGE, EDGE | {"props": {"x": bad}}])
        with pytest.raises(QueryError, match=r"params\.x: JSON cannot hold inf"):
            client.match("MATCH (a)", params={"x": float("inf")})
        with pytest.raises(ValueError, match="a key has 1 to 255"):
            client.send(EDGE, key="two\nlines")
        with pytest.raises(ValueError, match="a path starts with"):
            client.call("GET", server.url)


def test_the_environment_gives_the_address_and_the_token(tmp_path, monkeypatch):
    with serving(tmp_path, env={"FYKE_TOKEN": "sesame"}) as server:
        monkeypatch.setenv("FYKE_URL", server.url)
        monkeypatch.setenv("FYKE_TOKEN", "sesame")
        with Client() as client, Client(token="") as stranger:
            client.register("q", "MATCH (a)")
            with client.mirror("q") as mirror:
                assert mirror.results().rows == []
            for attempt in (stranger.status, lambda: next(stranger.subscribe("q"))):
                with pytest.raises(RefusedError, match="needs its token"):
                    attempt()


def test_both_flavours_take_the_same_arguments():
    def calls(kind):
        names = [name for name in vars(kind) if name == "__init__" or not name.startswith("_")]
        return {
            name: [
                (each.name, each.kind, each.default)
                for each in inspect.signature(getattr(kind, name)).parameters.values()
            ]
            for name in names
            if callable(getattr(kind, name))
        }

    assert calls(Client) == calls(AsyncClient)


def test_importing_the_client_loads_none_of_the_engine():
    program = "from fyke_client import *; import sys; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "websockets" in loaded
    assert not loaded & {"numba", "numpy", "pydantic"}


def test_each_example_prints_what_the_page_shows(tmp_path):
    with serving(tmp_path) as server:
        shown = list(examples("client.md", {"http://127.0.0.1:8000": server.url}))
        assert shown
        assert [example.run() for example in shown] == [example.shown for example in shown]
