"""Wakings and shared frames, with a history that the test writes to."""

import asyncio
import json
from contextlib import ExitStack

from fyke import Engine, EventBatch
from fyke_server.api.broadcast import Broadcaster
from fyke_server.storage.history import Cursor, History
from tests.service.samples import EDGES, edge
from tests.support.server import PATIENCE_SECONDS


class Stage:
    """The query `q`, and others that never change."""

    def __init__(self, others: int = 0) -> None:
        self.engine, self.history = Engine(), History(10**6)
        self.broadcaster = Broadcaster(self.history)
        self.engine.register("q", EDGES)
        for name in ["q", *map(str, range(others))]:
            self.history.open(name, name)

    def join(self, stack: ExitStack, name: str = "q"):
        return stack.enter_context(self.broadcaster.joined(self.history.feed(name)))

    async def publish(self, *events: dict) -> None:
        blocks = self.engine.advance(EventBatch.from_objects(events))
        self.history.publish(blocks, self.engine.seq)
        await asyncio.sleep(0)


def test_a_crowd_is_woken_at_once_and_then_for_many_batches_together():
    async def play(stack: ExitStack) -> None:
        stage = Stage()
        group, wakeup = [stage.join(stack) for _ in range(1000)][-1]
        await stage.publish(edge("a", 0))
        assert wakeup.is_set()
        wakeup.clear()
        first = group.frame(Cursor(0))
        for number in range(1, 4):
            await stage.publish(edge("a", number))
        assert not wakeup.is_set()
        assert group.frame(Cursor(0)) is first

        await asyncio.wait_for(wakeup.wait(), PATIENCE_SECONDS)
        for cursor, seqs in [(Cursor(0), [1, 2, 3, 4]), (first.cursor, [2, 3, 4])]:
            frame = json.loads(group.frame(cursor).text)
            assert [change["seq"] for change in frame["changes"]] == seqs

    async def main() -> None:
        with ExitStack() as stack:
            await play(stack)

    asyncio.run(main())


def test_a_batch_wakes_its_own_subscriber_and_not_those_of_a_thousand_quiet_queries():
    async def main() -> None:
        stage = Stage(others=1000)
        with ExitStack() as stack:
            quiet = [stage.join(stack, str(number))[1] for number in range(1000)]
            _, concerned = stage.join(stack)
            await stage.publish(edge("a", 0))
            for wakeup in quiet:
                wakeup.clear()
            for number in range(1, 4):
                concerned.clear()
                await stage.publish(edge("a", number))
                assert concerned.is_set()
            assert not any(wakeup.is_set() for wakeup in quiet)
            await asyncio.wait_for(quiet[0].wait(), PATIENCE_SECONDS)

    asyncio.run(main())
