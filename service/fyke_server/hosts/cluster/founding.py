"""What a member does before it joins the group: make what is missing, and declare its settings."""

import uuid
from collections.abc import Mapping

from fyke import Definition
from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.hosts.cluster import entries, parts
from fyke_server.hosts.cluster.broker import Broker
from fyke_server.hosts.cluster.entries import Register, Retain
from fyke_server.hosts.cluster.registry import Identity, Registry
from fyke_server.hosts.cluster.topics import Topics
from fyke_server.names import DEFAULT_GRAPH
from fyke_server.storage.folder import LOG_NAME


def check_folder(settings: Settings) -> None:
    if (settings.data / LOG_NAME).exists():
        raise ServeError(
            f"{settings.data} has a single server's data, which a member would not read; "
            "move it into the cluster with `fyke migrate`, or choose another folder with --data"
        )


async def found(broker: Broker, registry: Registry, settings: Settings) -> Identity:
    """Make the cluster unless it is there. The registry must be being followed."""
    await registry.catch_up()
    if registry.identity is None:
        await registry.claim(Identity.new(settings))
    assert registry.identity, "the first claim is the cluster's"
    await make_topics(broker, settings)
    return registry.identity


async def make_topics(broker: Broker, settings: Settings) -> None:
    topics = Topics(settings)  # A migration's may have more sinks than the broker's.
    plans = [topics.log_plan(DEFAULT_GRAPH), *topics.shard_plans()]
    counts = await broker.admin.create(*plans)
    for plan in plans:
        if counts[plan.name] != plan.partitions:
            raise ServeError(
                f"the topic {plan.name!r} has {counts[plan.name]} partitions, "
                f"and the cluster {settings.cluster!r} needs {plan.partitions}"
            )


async def declare(
    broker: Broker, graph: str, retain: Retain, queries: Mapping[str, Definition] = {}
) -> None:
    """Log the configured queries and the retention. The replay ignores what is so already."""
    registrations = [
        Register(name, uuid.uuid4().hex, definition.model_dump(), may_replace=True)
        for name, definition in queries.items()
    ]
    # A new definition may need a longer retention, and a shorter one a new definition.
    commands: list[entries.Entry] = [*registrations, retain, *registrations]
    await broker.append(broker.topics.log(graph), parts.messages(map(entries.encode, commands)))
