import pytest

from fyke import limits
from fyke.flow import demand
from fyke.matchers.keywords import children
from fyke.matchers.subgraph.planned import runner
from fyke.matchers.subgraph.symbi import index
from fyke.views import filtered


@pytest.fixture
def tiny_slices(monkeypatch):
    """Make every kernel pause at every chance, and use every thread and try every plan.

    Small nodes also get the filtered lists and heaps that are meant for hubs, and a look-up
    join gives up each key that it can.
    """
    monkeypatch.setattr(limits, "WORK_PER_SLICE", 3)
    monkeypatch.setattr(limits, "MATCHES_PER_SLICE", 2)
    monkeypatch.setattr(limits, "STEPS_PER_SLICE", 7)
    monkeypatch.setattr(limits, "CHANGES_TO_STREAM", 1)
    monkeypatch.setattr(limits, "CHANGES_PER_CLAIM", 1)
    monkeypatch.setattr(limits, "WORK_TO_SHARE", 0)
    monkeypatch.setattr(limits, "SECONDS_TO_SHARE", 0)
    monkeypatch.setattr(limits, "WORK_PER_TRIAL", 5)
    monkeypatch.setattr(filtered, "FREE_WASTE", -8)
    monkeypatch.setattr(index, "LEAST_LINKS_TO_FILTER", 1)
    monkeypatch.setattr(runner, "LEAST_LINKS_TO_FILTER", 1)
    monkeypatch.setattr(runner, "LEAST_LINKS_TO_DEFER", 3)
    monkeypatch.setattr(runner, "LEAST_OPTIONS_TO_SWITCH", 1)
    monkeypatch.setattr(demand, "MOST_IDLE", 0)
    monkeypatch.setattr(children, "LEAST_CHILDREN", 2)
