"""A replay that kills the process. Each start is a forked child, which really dies."""

import os
import signal
import warnings

import pytest

from fyke import EventBatch
from fyke.runtime.query import Query
from fyke.store import Graph
from fyke_server.errors import ServeError
from fyke_server.storage.ledger import Delivery
from tests.service.samples import EDGES, TWO_HOPS, edge
from tests.support.machines import recovered, register


def started(folder):
    state = recovered(folder)
    state.log.close()
    return state


def dies(folder, owner, is_deadly):
    """Start in a child that is killed when a method of this name is called on a deadly object."""
    name = "advance" if owner is Query else "apply"
    original = getattr(owner, name)

    def method(self, *arguments, **more):
        if is_deadly(self):
            os.kill(os.getpid(), signal.SIGKILL)
        return original(self, *arguments, **more)

    with warnings.catch_warnings(action="ignore"):  # The child uses none of the other threads.
        child = os.fork()
    if child == 0:
        try:
            setattr(owner, name, method)
            started(folder)
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


@pytest.fixture
def folder(tmp_path):
    state = recovered(tmp_path)
    for name, query in [("calm", EDGES), ("deadly", TWO_HOPS)]:
        register(state, name, query)
    state.deliver([Delivery(EventBatch.from_objects([edge(1, 2), edge(2, 3)]))])
    state.log.close()
    return tmp_path


def is_the_deadly_query(query):
    return query.names == ["deadly"]


def test_a_query_that_kills_every_replay_is_suspended_and_no_batch_is_skipped(folder):
    assert [dies(folder, Query, is_the_deadly_query) for _ in range(5)] == [True] * 4 + [False]
    state = started(folder)
    assert "died at several starts" in state.queries.describe("deadly").info.reason
    assert (state.engine.seq, state.engine.queries.count("calm")) == (2, 2)


def test_a_few_kills_suspend_nothing(folder):
    for _ in range(2):
        assert all(dies(folder, Query, is_the_deadly_query) for _ in range(3))
        assert started(folder).engine.queries.count("deadly") == 1


def test_a_batch_that_the_graph_itself_dies_of_gets_a_message(folder):
    assert all(dies(folder, Graph, lambda _: True) for _ in range(6))
    with pytest.raises(ServeError, match=r"the last 6 starts died at entry 3 .* delete"):
        started(folder)
    (folder / "replaying").unlink()
    assert started(folder).engine.seq == 2
