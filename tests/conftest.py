from collections.abc import Iterator

import pytest

import fyke.rows.row_filter
from tests.support.broker import Kafka, kafka_running
from tests.support.server import dead_address


@pytest.fixture(scope="session", autouse=True)
def _warm_kernels() -> None:
    """Compile once, so that no process under test prints progress or runs out of patience."""
    fyke.warm_up()


@pytest.fixture(scope="session")
def kafka() -> Iterator[Kafka]:
    with kafka_running() as kafka:
        yield kafka


@pytest.fixture
def real_kafka(kafka) -> Kafka:
    if kafka.real is None:
        pytest.skip("the mock cluster cannot do this; install Java 17 and Maven")
    return kafka


@pytest.fixture
def dead_url() -> Iterator[str]:
    with dead_address() as address:
        yield f"http://{address}"
