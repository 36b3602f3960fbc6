"""Check the commands' flags for Kafka, and give each topic its mapping."""

from dataclasses import replace
from typing import Any

import click

from fyke_server.cli.serve_flags import BROKER
from fyke_server.config.settings import Settings
from fyke_server.ingest.mapping.schema import Mapping

FROM_FLAGS = "default"  # The name of the mapping that flags give.


def take_broker(options: dict[str, Any]) -> Settings:
    """Remove the flags that say how to reach Kafka from a command's options."""
    settings = Settings(**{str(flag.name): options.pop(str(flag.name)) for flag in BROKER})
    check_login(settings)
    return settings


def check_login(settings: Settings) -> None:
    login = settings.kafka_sasl, settings.kafka_user, settings.kafka_password
    if any(login) and not all(login):
        raise click.UsageError("--kafka-sasl, --kafka-user and FYKE_KAFKA_PASSWORD go together.")
    if settings.kafka_key and not settings.kafka_cert:
        raise click.UsageError("--kafka-key needs --kafka-cert.")


def check_shards(settings: Settings) -> None:
    if settings.graph_shards > settings.shards:
        raise click.UsageError(f"--graph-shards can be at most the {settings.shards} of --shards.")


def check_routing(settings: Settings) -> None:
    for topic in settings.routed_topics:
        if (mapping := settings.mapping_of(topic)) and mapping.transaction_topic:
            raise click.UsageError(
                f"{topic!r} is read in transactions, which can go only to the default graph."
            )


def with_topics(
    settings: Settings, topics: dict[str, str | None], mappings: dict[str, Mapping]
) -> Settings:
    """Set the topics to read. `topics` has the name of each topic's mapping, or None."""
    topics = dict(topics)
    for name in set(filter(None, topics.values())):
        from fyke_server.ingest.mapping.mapper import topic_fault  # Polars is slow to load.

        if fault := topic_fault(mappings[name]):
            raise click.UsageError(f"the mapping {name!r}: {fault}.")
        if (marks := mappings[name].transaction_topic) and topics.setdefault(marks, name) != name:
            raise click.UsageError(f"the transactions in {marks!r} can have only one mapping.")
    mapped = {
        topic: name for topic, name in topics.items() if name and mappings[name].format != "events"
    }
    return replace(settings, topics=tuple(topics), mapped_topics=mapped, mappings=mappings)


def with_flagged_topics(
    settings: Settings, topics: tuple[str, ...], mapping: Mapping | None
) -> Settings:
    named: dict[str, str | None] = dict.fromkeys(topics, FROM_FLAGS if mapping else None)
    return with_topics(settings, named, {FROM_FLAGS: mapping} if mapping else {})
