"""What the tests run against where there is no Java."""

import pytest

from tests.support.broker import kafka_running
from tests.support.forked import serving
from tests.support.server import eventually
from tools.kafka import BrokerError


def test_without_java_the_mock_stands_in_and_says_so(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CI", raising=False)
    with pytest.warns(UserWarning, match="mock cluster"), kafka_running() as kafka:  # noqa: PT031
        topic = kafka.topic()
        kafka.produce(topic, [{"src": "a", "dst": "b"}])
        with serving(tmp_path, "--kafka", kafka.address, "--topic", topic) as server:
            eventually(lambda: server.status()["edges"] == 1)


def test_without_java_ci_fails(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CI", "true")
    with pytest.raises(BrokerError, match="Java"), kafka_running():
        pass
