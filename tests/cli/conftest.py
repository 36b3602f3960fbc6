import signal
import socket

import pytest

import fyke
from tests.support.forked import serving


@pytest.fixture(scope="package", autouse=True)
def _warm_kernels():
    """Compile once here, so that no command under test has progress to report."""
    fyke.warm_up()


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


@pytest.fixture
def dead_url():
    """An address that refuses connections: its port is ours, but nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"
