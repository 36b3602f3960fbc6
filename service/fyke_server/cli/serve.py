"""`fyke serve`: check that its flags fit together. The service loads only when it runs."""

from dataclasses import replace
from typing import Any

import click

from fyke_server.cli.mapping_flags import take_mappings
from fyke_server.cli.serve_flags import BROKERS, SERVE
from fyke_server.cli.topics import FROM_FLAGS, check_login, check_routing, check_shards, with_topics
from fyke_server.config.file import Config, read_config
from fyke_server.config.settings import GraphChoice, Settings
from fyke_server.ingest.mapping.schema import Mapping
from fyke_server.names import is_loopback


@click.command(params=SERVE)
def serve(**fields: Any) -> None:
    """Run the service: events in over HTTP and Kafka, changes out over WebSockets and to sinks.

    The graph and the queries are kept in the data folder, and come back after a restart.

    \b
      fyke serve
      fyke serve --kafka 127.0.0.1:9092 --topic payments --changes-topic alerts
      fyke serve --kafka 127.0.0.1:9092 --cluster bank --snapshots /shared/fyke
      fyke serve --kafka 127.0.0.1:9092 --topic transfers --map src=payer --map dst=payee.id
    """
    mapping = take_mappings(fields).for_topics()
    graph_field, lateness = fields.pop("graph_field"), fields.pop("lateness")
    settings = Settings(**fields)
    if graph_field and not settings.topics:
        raise click.UsageError("--graph-field needs a --topic to read.")
    if lateness and not settings.topics:
        raise click.UsageError("--lateness needs a --topic; a source in --config has its own.")
    late = dict.fromkeys(settings.topics if lateness else (), lateness)
    routed = dict.fromkeys(settings.topics if graph_field else (), GraphChoice(graph_field))
    config = read_config(settings.config) if settings.config else Config()
    settings = _with_config(settings, config, mapping)
    settings = replace(settings, routed_topics={**routed, **config.routed_topics})
    settings = replace(settings, late_topics={**late, **config.late_topics})
    check_login(settings)
    check_routing(settings)
    if fault := _access_fault(settings) or _cluster_fault(settings) or _kafka_fault(settings):
        raise click.UsageError(fault)

    from fyke_server.hosts import serve as service

    service.serve(settings, config.queries)


def _with_config(settings: Settings, config: Config, mapping: Mapping | None) -> Settings:
    """Add the configuration. The mapping from flags is named `default`, and reads every --topic."""
    mappings = dict(config.mappings)
    if mapping and mappings.setdefault(FROM_FLAGS, mapping) is not mapping:
        raise click.UsageError(f"both flags and {settings.config} give the mapping 'default'.")
    flagged = dict.fromkeys(settings.topics, FROM_FLAGS if mapping else None)
    if both := flagged.keys() & config.topics.keys():
        raise click.UsageError(f"both --topic and {settings.config} name {both.pop()!r}.")
    brokers = settings.kafka or (config.kafka and BROKERS.convert(config.kafka, None, None))
    settings = replace(settings, kafka=brokers or None, sinks=config.sinks)
    return with_topics(settings, flagged | dict(config.topics), mappings)


def _access_fault(settings: Settings) -> str | None:
    if settings.read_token and settings.token in ("", settings.read_token):
        return "FYKE_READ_TOKEN needs a different FYKE_TOKEN beside it, for those who may write."
    if not (settings.token or settings.allow_anonymous or is_loopback(settings.host)):
        return (
            f"anyone who can reach {settings.host or 'this machine'} could read and write; "
            "set FYKE_TOKEN, or pass --allow-anonymous."
        )
    return None


def _cluster_fault(settings: Settings) -> str | None:
    if settings.cluster is None:
        given = {
            "--snapshots": settings.snapshots,
            "--advertise": settings.advertise,
            "--shards": settings.shards != Settings.shards,
            "--graph-shards": settings.graph_shards != Settings.graph_shards,
        }
        return next((f"{flag} needs --cluster." for flag, value in given.items() if value), None)
    check_shards(settings)
    return None if settings.kafka else "--cluster needs --kafka."


def _kafka_fault(settings: Settings) -> str | None:
    written = [sink.topic for sink in settings.all_sinks() if sink.topic]
    if named := [sink.name for sink in settings.sinks if sink.topic and not settings.kafka]:
        return f"the sink {named[0]!r} has a topic, so it needs --kafka."
    if bool(settings.kafka) != bool(settings.topics or written or settings.cluster):
        return (
            "--kafka goes together with --topic, --changes-topic, --cluster, "
            "or a source or sink with a topic."
        )
    if settings.dead_letter_topic and not settings.topics:
        return "--dead-letter-topic needs a --topic to read."
    if both := set(written) & set(settings.topics):
        return f"fyke would read back what it writes to {both.pop()!r}; use two topics."
    if unread := set(settings.allowed_gaps) - set(settings.topics):
        return f"--allow-gap names {unread.pop()!r}, which is no --topic."
    return None
