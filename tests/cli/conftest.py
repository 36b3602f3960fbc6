import signal

import pytest

from tests.support.forked import serving


@pytest.fixture(autouse=True)
def _interruptible():
    """A shell starts background jobs deaf to Ctrl-C, and the commands would inherit that."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path / "data") as server:
        yield server
