"""What becomes of a write when the member that it is passed on to leaves the group."""

import asyncio

import pytest

from fyke_server.api.connections import Connection
from fyke_server.concurrency import notify
from fyke_server.config.settings import Settings
from fyke_server.errors import RequestError
from fyke_server.hosts.cluster.forwarding import Forwarder, NotSentError
from fyke_server.hosts.cluster.peers import Peers


@pytest.mark.parametrize(("has_left", "outcome"), [(True, NotSentError), (False, RequestError)])
def test_a_write_is_in_doubt_only_once_it_has_been_sent(has_left, outcome):
    async def leave_on_hearing(reader, writer):
        await reader.read(1)
        peers.members.clear()
        await notify(changed)
        await reader.read()
        writer.close()

    async def run():
        async with await asyncio.start_server(leave_on_hearing, "127.0.0.1", 0) as server:
            owner = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            peers.members = [] if has_left else [owner]
            scope = {"type": "http", "method": "POST", "path": "/v1/events", "graph": "default"}
            connection = Connection(None, asyncio.Event(), asyncio.Event())
            scope |= {"query_string": b"", "headers": [], "state": {"connection": connection}}
            with pytest.raises(outcome):
                await Forwarder(peers, 1).forward(owner, [], scope, b"{}", None, None)

    changed = asyncio.Condition()
    peers = Peers(Settings(), "here", None, changed, None)
    asyncio.run(run())
