"""The sequencer, the state and the log together, with jobs in an order that the test sets."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing
from types import SimpleNamespace

import pytest

from fyke import EventBatch
from fyke_server.errors import Code
from fyke_server.graph import sequencer as module
from fyke_server.graph.commands import Suspend, decode
from fyke_server.graph.machine import StateMachine
from fyke_server.graph.sequencer import Sequencer
from fyke_server.storage.ledger import Delivery, Idempotency, Partition, Receipt
from fyke_server.storage.log import SqliteLog
from tests.service.samples import TWO_HOPS, edge, fan
from tests.support.machines import recovered, register


@pytest.fixture
def log(tmp_path) -> Iterator[SqliteLog]:
    with closing(SqliteLog(tmp_path / "log.sqlite")) as log:
        yield log


def replayed(log: SqliteLog, **limits: int) -> StateMachine:
    return recovered(log.db.path.parent, **limits)


def delivery(*events: dict, **fields: object) -> Delivery:
    return Delivery(EventBatch.from_objects(events), **fields)


def deliver_together(state: StateMachine, *deliveries: Delivery) -> list[Future[Receipt]]:
    sequencer = Sequencer()
    futures = [sequencer.deliver(each) for each in deliveries]
    sequencer.stop()
    sequencer.run(state)
    return futures


def test_deliveries_that_wait_together_share_an_entry_but_not_a_refusal(log):
    first, retry, misuse, last = deliver_together(
        replayed(log),
        delivery(edge(1, 2), edge(2, 3), idempotency=Idempotency("key", b"body")),
        delivery(edge(1, 2), edge(2, 3), idempotency=Idempotency("key", b"body")),
        delivery(edge(7, 8), idempotency=Idempotency("key", b"other body")),
        delivery(edge(3, 4)),
    )
    assert first.result() == retry.result() == Receipt(accepted=2, seq=2)
    assert misuse.exception().code == Code.IDEMPOTENCY_KEY_REUSED
    assert last.result() == Receipt(accepted=1, seq=3)
    assert [len(EventBatch.from_bytes(logged.entry)) for logged in log.read()] == [3]


def test_a_full_disk_refuses_a_delivery_whole_and_then_recovers(log):
    state = replayed(log)
    large = delivery(
        *fan(1000, padding=100),
        idempotency=Idempotency("key", b"body"),
        offsets={Partition("topic", 0): 1000},
    )
    state.log.db.execute("PRAGMA max_page_count = 1")  # SQLite raises this to the file's size.
    (refused,) = deliver_together(state, large)
    assert refused.exception().code == Code.STORAGE_FAILED
    assert (state.engine.seq, log.ledger.offsets()) == (0, {})

    state.log.db.execute("PRAGMA max_page_count = 1000000")
    (accepted,) = deliver_together(state, large)
    assert accepted.result().seq == replayed(log).engine.seq == 1000


def test_a_graph_that_runs_out_of_positions_is_full_before_the_engine_refuses(log, monkeypatch):
    state = replayed(log)
    state.deliver([delivery(edge(1, 2))])
    monkeypatch.setattr("fyke.store.graph.MAX_POSITIONS", 0)
    (refused,) = deliver_together(state, delivery(edge(2, 3)))
    assert refused.exception().code == Code.GRAPH_FULL
    (deletion,) = deliver_together(state, delivery(edge(1, 2, op="delete")))
    assert deletion.result().seq == len(list(log.read())) == 2


def test_a_failed_read_is_survived_and_a_failed_write_is_not(log):
    sequencer = Sequencer()
    failed_read = sequencer.read(lambda _: 1 / 0)
    before = sequencer.deliver(delivery(edge(1, 2)))
    sequencer.write(lambda _: [].pop())
    after = sequencer.deliver(delivery(edge(2, 3)))
    with pytest.raises(IndexError):
        sequencer.run(replayed(log))
    assert isinstance(failed_read.exception(), ZeroDivisionError)
    assert before.result().seq == 1
    assert after.exception().code == Code.NOT_READY


def test_readers_with_long_slices_leave_others_half_of_the_time(log, monkeypatch):
    """On a clock that only the jobs move, so that the order is all that is tested."""
    clock, order, sequencer = SimpleNamespace(now=1000.0), [], Sequencer()
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def job(name, seconds):
        def work(_):
            order.append(name)
            clock.now += seconds

        return work

    for _ in range(50):
        sequencer.read_in_turn(job("R", 4))
    for _ in range(12):
        sequencer.read(job("w", 1))
    sequencer.read(lambda _: sequencer.stop())
    sequencer.run(replayed(log))
    assert "".join(order) == "Rwwww" * 3 + "R"


def test_a_suspension_that_only_a_replay_finds_is_logged_once(log):
    register(state := replayed(log), "q", TWO_HOPS)
    state.deliver([delivery(*fan(4), edge("top", "hub"))])
    for _ in range(2):
        assert replayed(log, max_step_rows=3).queries.describe("q").info.status == "suspended"
    assert sum(isinstance(decode(text), Suspend) for text in log.commands().values()) == 1
