"""Make the sources and the sinks that the settings ask for. Kafka's client is slow to import."""

import uvloop

from fyke_server.errors import ServeError
from fyke_server.settings import Settings
from fyke_server.sinks.courier import Courier
from fyke_server.sinks.webhook import Webhook
from fyke_server.sources import Source
from fyke_server.storage.folder import LOG_NAME


def connectors(settings: Settings) -> tuple[list[Source], list[Courier]]:
    sinks = settings.all_sinks()
    couriers = [Courier(sink, Webhook(sink)) for sink in sinks if sink.url]
    if settings.kafka is None:
        return [], couriers

    from fyke_server.kafka.access import Access, BrokerError
    from fyke_server.kafka.consumer import check_brokers
    from fyke_server.sinks.topic import Topic
    from fyke_server.sources.kafka import KafkaSource

    access = Access(settings)
    # At the first start, silence is most likely a wrong address. Later it is an outage to sit out.
    if not (settings.data / LOG_NAME).exists():
        try:
            uvloop.run(check_brokers(access))
        except BrokerError as error:
            advice = "" if "--kafka" in str(error) else "; check the broker and --kafka"
            raise ServeError(f"{error}{advice}") from None
    couriers += [Courier(sink, Topic(sink, access)) for sink in sinks if sink.topic]
    return [KafkaSource(access, settings)] if settings.topics else [], couriers
