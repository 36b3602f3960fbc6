"""TLS and logins, against the real broker's guarded listeners."""

import pytest

from tests.kafka.topics import catch_up, outline
from tests.service.samples import edge
from tests.support.forked import refusal, serving
from tests.support.secured import PASSWORD, USER


def variables(secured, listener, sasl):
    found = {"FYKE_KAFKA": secured.addresses[listener]}
    if listener != "LOGIN":
        found["FYKE_KAFKA_CA"] = str(secured.ca)
    if sasl is None:
        return found | {"FYKE_KAFKA_CERT": str(secured.cert), "FYKE_KAFKA_KEY": str(secured.key)}
    return found | {
        "FYKE_KAFKA_SASL": sasl,
        "FYKE_KAFKA_USER": USER,
        "FYKE_KAFKA_PASSWORD": PASSWORD,
    }


@pytest.mark.parametrize(
    ("listener", "sasl"),
    [("CERTIFIED", None), ("BOTH", "PLAIN"), ("LOGIN", "scram-sha-256"), ("BOTH", "scram-sha-512")],
)
def test_a_configured_query_reads_a_backlog_and_writes_its_changes(
    real_kafka, tmp_path, listener, sasl
):
    topic, changes = real_kafka.topic(), real_kafka.topic()
    real_kafka.produce(topic, [edge(1, 2)])
    (config := tmp_path / "fyke.toml").write_text(
        f'version = 1\nsinks.out.topic = "{changes}"\n'
        '[queries.q]\nquery = "MATCH (a)-->(b)"\nsinks = ["out"]'
    )
    env = variables(real_kafka.secured, listener, sasl)
    with serving(tmp_path / "data", "--topic", topic, "--config", str(config), env=env) as server:
        catch_up(server, seq=1)
        server.drain()
        assert PASSWORD not in server.output + server.http.get("/v1/status").text
    assert outline(real_kafka, changes) == [("change", 1)]


@pytest.mark.parametrize(
    ("sasl", "mistake", "message"),
    [
        ("plain", {"FYKE_KAFKA_PASSWORD": "mistyped"}, "refused the login"),
        ("scram-sha-512", {"FYKE_KAFKA_PASSWORD": "mistyped"}, "refused the login"),
        ("plain", {"FYKE_KAFKA_CA": "", "FYKE_KAFKA_TLS": "1"}, "is not trusted"),
        ("plain", {"FYKE_KAFKA_CA": ""}, "--kafka-tls"),
    ],
)
def test_a_mistake_gets_one_line_that_says_what_to_check(
    real_kafka, tmp_path, sasl, mistake, message
):
    env = variables(real_kafka.secured, "BOTH", sasl) | mistake
    line = refusal("--port", 0, "--data", tmp_path, "--topic", "events", env=env)
    assert message in line
    assert "mistyped" not in line
