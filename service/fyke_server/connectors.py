"""Make the sources and the sinks that the settings ask for. Kafka's client is slow to import."""

import uvloop

from fyke_server.errors import ServeError
from fyke_server.settings import Settings, Sink
from fyke_server.sinks.targets import Target
from fyke_server.sinks.webhook import Webhook
from fyke_server.sources import Intake, Source


def check_kafka(settings: Settings, *, must_answer: bool) -> None:
    """Raise if the settings are of no use, or if no broker answers and one must."""
    from fyke_server.kafka.access import Access, BrokerError
    from fyke_server.kafka.consumer import check_brokers

    access = Access(settings)
    try:
        if must_answer:
            uvloop.run(check_brokers(access))
    except BrokerError as error:
        advice = "" if "--kafka" in str(error) else "; check the broker and --kafka"
        raise ServeError(f"{error}{advice}") from None


def kafka_source(settings: Settings, intake: Intake) -> Source:
    from fyke_server.kafka.access import Access
    from fyke_server.sources.kafka import KafkaSource

    return KafkaSource(Access(settings), settings, intake)


def target_of(sink: Sink, settings: Settings) -> Target:
    if sink.url:
        return Webhook(sink)

    from fyke_server.kafka.access import Access
    from fyke_server.sinks.topic import Topic

    return Topic(sink, Access(settings))
