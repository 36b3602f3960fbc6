"""A sink that must read its query's keys again after a restart."""

from contextlib import closing

from fyke import EventBatch, QueryLimitError
from fyke.runtime.query import RowReader
from fyke_server.config.settings import Sink
from fyke_server.storage.ledger import Delivery
from tests.service.samples import EDGES, edge
from tests.support.machines import recovered, register


def test_keys_that_are_past_a_budget_fail_the_sink_and_not_the_start(tmp_path, monkeypatch):
    def refuse(*_):
        raise QueryLimitError("it is too much")

    sinks = Sink(name="alerts", topic="a", on_enter=True), Sink(name="all", topic="b")
    with closing((state := recovered(tmp_path, sinks=sinks)).log):
        register(state, "q", EDGES, sinks=["alerts", "all"])
        state.deliver([Delivery(EventBatch.from_objects([edge(1, 2)]))])
    monkeypatch.setattr(RowReader, "read", refuse)
    with closing((state := recovered(tmp_path, sinks=sinks)).log):
        state.deliver([Delivery(EventBatch.from_objects([edge(2, 3)]))])
        accounts = state.outbox.accounts()
        assert "it is too much" in accounts["alerts"].failure
        assert [accounts[name].records for name in ("alerts", "all")] == [1, 2]
