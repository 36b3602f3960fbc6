"""Make the sources and the sinks' targets that the settings ask for.

Kafka's client is slow to import, so it is imported only where it is needed.
"""

import uvloop

from fyke_server.config.settings import Settings, Sink
from fyke_server.connectors.sinks.protocols import Target
from fyke_server.connectors.sinks.webhook import Webhook
from fyke_server.connectors.sources import Intake, Source
from fyke_server.errors import ServeError


def check_kafka(settings: Settings, *, must_answer: bool) -> None:
    """Raise if the Kafka settings are invalid, or if `must_answer` is set and no broker does."""
    from fyke_server.connectors.kafka.access import Access, BrokerError
    from fyke_server.connectors.kafka.consumer import check_brokers

    access = Access(settings)
    try:
        if must_answer:
            uvloop.run(check_brokers(access))
    except BrokerError as error:
        advice = "" if "--kafka" in str(error) else "; check the broker and --kafka"
        raise ServeError(f"{error}{advice}") from None


def kafka_source(settings: Settings, intake: Intake) -> Source:
    from fyke_server.connectors.kafka.access import Access
    from fyke_server.connectors.sources.kafka import KafkaSource

    return KafkaSource(Access(settings), settings, intake)


def target_of(sink: Sink, settings: Settings) -> Target:
    if sink.url:
        return Webhook(sink)

    from fyke_server.connectors.kafka.access import Access
    from fyke_server.connectors.sinks.topic import Topic

    return Topic(sink, Access(settings))
