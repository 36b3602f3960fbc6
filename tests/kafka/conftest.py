import pytest

from tests.support.broker import Kafka


@pytest.fixture
def real_kafka(kafka) -> Kafka:
    if kafka.real is None:
        pytest.skip("the mock cluster cannot do this; install Java 17 and Maven")
    return kafka
