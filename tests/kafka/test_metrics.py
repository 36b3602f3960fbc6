"""What /metrics says of a source."""

from tests.kafka.topics import catch_up, reading
from tests.service.samples import edge
from tests.support.metrics import scrape


def test_a_source_has_a_state_a_lag_and_rejected_records(kafka, tmp_path):
    topic = kafka.topic()
    kafka.produce(topic, [edge(1, 2), {"src": "no end"}, edge(2, 3)])
    with reading(kafka, tmp_path, topic) as server:
        catch_up(server, 2)
        found = scrape(server)
    assert found["fyke_events_total",] == 2
    assert found["fyke_rejected_records_total",] == 1
    assert found["fyke_source_lag_records", "0", topic] == 0
    assert found["fyke_source_state", "running", topic] == 1
    assert found["fyke_source_state", "retrying", topic] == 0
