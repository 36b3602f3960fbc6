from collections.abc import Iterator

import pytest

from tests.support.forked import serving
from tests.support.receiver import Receiver, receiving
from tests.support.server import Server


@pytest.fixture(scope="session")
def _roomy_server(tmp_path_factory) -> Iterator[Server]:
    flags = ["--allow-origin", "https://app.example"]
    with serving(tmp_path_factory.mktemp("roomy"), *flags) as server:
        yield server


@pytest.fixture(scope="session")
def _tight_server(tmp_path_factory) -> Iterator[Server]:
    limits = {
        "FYKE_MAX_BODY_MIB": "1",
        "FYKE_HISTORY_MIB": "1",
        "FYKE_MAX_STEP_ROWS": "100",
        "FYKE_PIN_SECONDS": "3",
        "FYKE_THREADS": "2",
    }
    with serving(tmp_path_factory.mktemp("tight"), env=limits) as server:
        yield server


def _emptied_afterwards(server: Server) -> Iterator[Server]:
    printed_before = len(server.output)
    yield server
    server.empty()
    assert "Traceback" not in server.output[printed_before:]


@pytest.fixture
def server(_roomy_server) -> Iterator[Server]:
    """A shared server with an empty graph and no queries. Its `seq` and clock go on."""
    yield from _emptied_afterwards(_roomy_server)


@pytest.fixture
def tight_server(_tight_server) -> Iterator[Server]:
    """The same, with limits that are easy to reach."""
    yield from _emptied_afterwards(_tight_server)


@pytest.fixture
def receiver() -> Iterator[Receiver]:
    with receiving() as receiver:
        yield receiver
