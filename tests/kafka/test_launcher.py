"""How `make kafka` ends."""

import signal
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from tools.kafka import __main__ as launcher

ENDINGS = [signal.SIGTERM, signal.SIGHUP]


@pytest.fixture(autouse=True)
def _restored_handlers():
    """A signal that the launcher leaves alone must not end the tests."""
    inherited = {ending: signal.signal(ending, lambda *_: None) for ending in ENDINGS}
    yield
    for ending, handler in inherited.items():
        signal.signal(ending, handler)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_signal_unwinds_the_block_that_holds_the_broker(monkeypatch, ending):
    @contextmanager
    def running(_port):
        process = SimpleNamespace(wait=lambda: signal.raise_signal(ending))
        yield SimpleNamespace(address="", output="", process=process)

    monkeypatch.setattr(launcher, "running", running)
    monkeypatch.delenv("KAFKA_PORT", raising=False)
    assert launcher.main() is None
