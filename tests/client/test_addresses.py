"""Which graph a client is for, and which of several addresses it asks."""

import json
import uuid

import pytest

from fyke_client import Client, RefusedError, UnreachableError
from fyke_client.address import Address
from fyke_client.following import Follower
from tests.support.server import dead_address

EDGES = "MATCH (a)-->(b) RETURN a"


def edge(node):
    return {"src": node, "dst": "hub"}


@pytest.fixture
def dead_urls():
    with dead_address() as one, dead_address() as other:
        yield [f"http://{one}", f"http://{other}"]


def test_a_client_keeps_to_its_graph(connect, server):
    name = uuid.uuid4().hex
    client = connect(server.url, graph=name)
    with pytest.raises(RefusedError) as refusal, client.subscribe("q"):
        pass
    assert refusal.value.code == "unknown_graph"
    client.register("q", EDGES)
    with client.subscribe("q") as changes:
        assert client.send(edge("x")).seq == 1
        assert next(changes).row == {"a": "x"}
    assert client.call("GET", "/v1/status")["graph"] == name
    assert client.call("GET", "/v1/graphs/default/queries") == {"queries": []}
    assert {"default", name} <= set(client.graphs())


@pytest.mark.parametrize(
    "options", [{"graph": ""}, {"graph": ".."}, {"graph": "a/b"}, {"url": []}, {"url": "[::1],"}]
)
def test_what_would_lead_to_another_route_or_to_none_is_refused(options):
    with pytest.raises(ValueError, match=r"name of a graph|address"):
        Client(**options)


def test_members_that_are_down_are_passed_over_even_with_no_retries(connect, server, dead_urls):
    urls = [*dead_urls, server.url]
    client = connect(urls, retry_seconds=0)
    client.register("q", EDGES)
    assert client.url == server.url
    with connect(", ".join(urls), retry_seconds=0).subscribe("q") as changes:
        client.send(edge("x"))
        assert next(changes).row == {"a": "x"}
    with pytest.raises(UnreachableError, match=".*".join(dead_urls)):
        connect(dead_urls).status()


def test_events_whose_answer_was_lost_go_to_the_next_member_and_count_once(connect, server, relay):
    before, relay.cuts = server.status()["seq"], [0]
    client = connect([relay.url, server.url], retry_seconds=0)
    assert client.send(edge("x")).seq == server.status()["seq"] == before + 1
    assert (relay.cuts, client.url) == ([], server.url)


@pytest.mark.parametrize("code", ["not_ready", "broker_unreachable"])
def test_a_step_that_an_error_frame_cut_short_is_asked_of_the_next_member(code, dead_urls):
    follower = Follower(Address(dead_urls, "", "acme"), "q", 0, {})
    changes = [{"seq": seq, "diff": 1, "row": {}} for seq in (1, 2)]
    follower.receive(json.dumps({"type": "changes", "changes": changes, "through": 1}))
    follower.take_update()
    with pytest.raises(RefusedError) as refusal:
        follower.receive(json.dumps({"type": "error", "code": code}))
    assert follower.pause_after(refusal.value) == 0
    uri = follower.socket_options()["uri"].replace("ws", "http", 1)
    assert uri.startswith(f"{dead_urls[1]}/v1/graphs/acme/queries/q/subscribe?after=1&")
    follower.receive(json.dumps({"type": "changes", "changes": changes[1:], "through": 2}))
    assert [change.seq for change in follower.take_update().changes] == [2]
