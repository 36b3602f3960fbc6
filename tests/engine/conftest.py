import pytest

from fyke import limits


@pytest.fixture
def tiny_slices(monkeypatch):
    """Make every kernel pause at every chance."""
    monkeypatch.setattr(limits, "WORK_PER_SLICE", 3)
    monkeypatch.setattr(limits, "MATCHES_PER_SLICE", 2)
    monkeypatch.setattr(limits, "STEPS_PER_SLICE", 7)
