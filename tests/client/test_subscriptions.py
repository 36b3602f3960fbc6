import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from fyke_client import AsyncClient, Client, RefusedError, ServerError, UnreachableError
from fyke_client.address import Address
from fyke_client.following import Follower
from tests.support.server import PATIENCE_SECONDS, eventually

EDGES = "MATCH (a)-->(b) RETURN a"


def edge(node, **fields):
    return {"src": node, "dst": "hub", **fields}


def test_kills_inside_a_snapshot_and_inside_a_step_leave_no_gap_and_no_repeat(
    connect, server, relay
):
    # Each is 3 MB, and so spans frames. The first cut is in the snapshot, the second in the step.
    server.register("wide", "MATCH (a)-->(b) RETURN a, b.padding AS padding")
    server.send({"node": "hub", "props": {"padding": "x" * 10_000}})
    first = server.send(*map(edge, range(300)))
    relay.cuts, relay.on_cut, heard = [1_500_000, 4_500_000], server.restart, []
    client = connect(relay.url)
    with client.subscribe("wide", on_connection=lambda *news: heard.append(news)) as changes:
        with Client(server.url) as writer:
            writer.status()
            writer.send([{"op": "delete", "node": "hub"}, edge("last")])
        got = [(each.snapshot, each.seq, each.diff, each.row["a"]) for each in islice(changes, 601)]

    nodes = sorted(map(str, range(300)))
    assert sorted(got[:300]) == [(True, first, 1, node) for node in nodes]
    assert sorted(got[300:600]) == [(False, first + 1, -1, node) for node in nodes]
    assert got[600] == (False, first + 2, 1, "last")
    assert (relay.cuts, heard) == ([], [(True, first), (False, first), (True, first)])


def test_filters_hold_across_a_lost_connection(connect, server, relay):
    server.register("q", "MATCH (a)-[e]->(b) RETURN a, e.hot AS hot", key=["hot"])
    relay.cuts = [2000]
    with connect(relay.url).subscribe("q", after="now", where={"hot": True}, on="enter") as changes:
        hot, cold = {"hot": True}, {"hot": False}
        server.send(edge("cold", props=cold), edge("x" * 3000, props=hot), edge("also", props=hot))
        server.send({"op": "delete", "node": "hub"}, edge("again", props=hot))
        assert [each.row["a"] for each in islice(changes, 2)] == ["x" * 3000, "again"]


def test_a_replaced_query_ends_a_subscription_and_restarts_a_mirror(connect, server):
    client = connect(server.url)
    client.register("q", "MATCH (a)-[e]->() RETURN e.x AS x")
    client.send(edge(n, props={"x": x}) for n, x in enumerate([1, 1, 1.0, True]))
    with client.mirror("q") as mirror, client.subscribe("q", after="now") as changes:
        seq = client.send(edge(3, op="delete")).seq
        assert sorted(repr(row["x"]) for row in mirror.results(seq=seq).rows) == ["1", "1", "1.0"]

        client.register("q", "MATCH (a:New)", replace=True)
        seq = client.send({"node": "n", "labels": ["New"]}).seq
        assert mirror.results(seq=seq) == (seq, [{"a": "n"}], False)
        assert next(changes).row == {"x": True}
        with pytest.raises(RefusedError) as refusal:
            next(changes)
        assert refusal.value.code == "query_replaced"

        client.drop("q")
        with pytest.raises(RefusedError, match="dropped"):
            mirror.results(seq=seq + 1)
    with pytest.raises(RefusedError, match="no query named 'q'"), client.mirror("q"):
        pass


def test_a_mirror_follows_an_amendment_to_other_columns(connect, server):
    client = connect(server.url)
    client.register("q", EDGES)
    client.send(edge("x"))
    with client.mirror("q") as mirror:
        client.amend("q", query="MATCH (a)-->(b) RETURN b")
        assert mirror.results(seq=client.send(edge("y")).seq).rows == [{"b": "hub"}] * 2


def test_a_mirror_keeps_its_rows_while_the_server_is_down_and_a_send_waits(connect, server):
    client = connect(server.url)
    client.register("q", EDGES)
    client.send(edge("old"))
    with client.mirror("q") as mirror, client.subscribe("q", reconnect_seconds=0.05) as impatient:
        server.kill()
        try:
            eventually(lambda: not mirror.is_live)
            assert mirror.results().rows == [{"a": "old"}]
            with pytest.raises(UnreachableError):
                list(impatient)
        finally:
            server.launch()
        seq = client.send([edge("old", op="delete"), edge("new")]).seq
        assert mirror.results(seq=seq).rows == [{"a": "new"}]
        assert mirror.is_live
    with pytest.raises(ServerError, match="closed"):
        mirror.results()


def test_closing_the_client_ends_a_loop_that_is_waiting(connect, server):
    server.register("q", EDGES)
    client, live = connect(server.url), threading.Event()
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(list, client.subscribe("q", on_connection=lambda *_: live.set()))
        assert live.wait(PATIENCE_SECONDS)
        client.close()
        assert reading.result(PATIENCE_SECONDS) == []


def test_leaving_a_bare_loop_closes_its_socket(connect, server, relay):
    server.register("q", EDGES)
    server.send(edge("x"))
    for _ in connect(relay.url).subscribe("q"):
        assert relay.open_connections
        break
    eventually(lambda: not relay.open_connections, 10)


async def test_a_cancelled_read_loses_nothing(server):
    async with AsyncClient(server.url) as client:
        await client.register("q", EDGES)
        async with client.subscribe("q") as changes:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(anext(changes), 0.02)
            await client.send(edge("x"))
            assert (await anext(changes)).row == {"a": "x"}


def test_a_wait_for_a_step_that_never_comes_times_out(server):
    server.register("q", EDGES)
    with Client(server.url) as client, client.mirror("q") as mirror:
        seq = mirror.results().seq
        with pytest.raises(TimeoutError, match=f"at seq {seq}, not {seq + 1}"):
            mirror.results(seq=seq + 1, timeout=0.01)
        with pytest.raises(TypeError, match="no option 'after'"):
            client.mirror("q", after="now")


def test_changes_taken_singly_are_not_in_the_update_again():
    follower = Follower(Address("127.0.0.1", ""), "q", 0, {})
    changes = [{"seq": seq, "diff": 1, "row": {}} for seq in (1, 2, 3)]
    follower.receive(json.dumps({"type": "changes", "changes": changes, "through": 2}))
    assert follower.take_change().seq == 1
    assert [change.seq for change in follower.take_update().changes] == [2]
