"""A cluster's topics and transactional ids. No name in them has a dot but a sink's, the last."""

from dataclasses import dataclass

from fyke_server.config.settings import MIB, Settings
from fyke_server.connectors.kafka.admin import Plan
from fyke_server.storage.entries import Partition

# Only fyke deletes from these. The broker's clock dates their records, so that none runs backwards.
_KEPT = {
    "cleanup.policy": "delete",
    "retention.ms": -1,
    "retention.bytes": -1,
    "message.timestamp.type": "LogAppendTime",
}


@dataclass(frozen=True)
class Topics:
    settings: Settings

    def _named(self, *parts: object) -> str:
        return ".".join(map(str, ("fyke", self.settings.cluster, *parts)))

    @property
    def prefix(self) -> str:
        return self._named("")

    @property
    def registry(self) -> Partition:
        return Partition(self._named("registry"), 0)

    @property
    def group(self) -> str:
        """The group deals out the partitions of the changes topic, and has its name."""
        return self._named("changes")

    def log(self, graph: str) -> Partition:
        return Partition(self._named("log", graph), 0)

    def changes(self, shard: int) -> Partition:
        return Partition(self.group, shard)

    def progress(self, shard: int) -> Partition:
        return Partition(self._named("progress"), shard)

    def outbox(self, sink: str, shard: int) -> Partition:
        return Partition(self._named("outbox", sink), shard)

    def shard_id(self, shard: int) -> str:
        return self._named("shard", shard)

    @property
    def sources_id(self) -> str:
        return self._named("sources")

    @property
    def history_bytes(self) -> int:
        """How much of a shard's recent changes its next owner loads."""
        return self.settings.history_mib * MIB // self.settings.shards

    def registry_plan(self) -> Plan:
        return Plan(self.registry.topic, 1, _KEPT)

    def log_plan(self, graph: str) -> Plan:
        # Deleted records give their room back a segment at a time.
        return Plan(self.log(graph).topic, 1, _KEPT | {"segment.bytes": 128 * MIB})

    def shard_plans(self) -> list[Plan]:
        settings, recent = self.settings, max(self.history_bytes, 16 * MIB)
        changes = {"retention.ms": settings.history_ms, "retention.bytes": 2 * recent}
        # A new owner reads all of its progress, and only segments that are closed are compacted.
        progress = {"cleanup.policy": "compact", "segment.bytes": 2 * MIB}
        configs = {
            self.changes(0).topic: _KEPT | changes | {"segment.bytes": recent},
            self.progress(0).topic: progress,
        }
        for sink in settings.all_sinks():
            configs[self.outbox(sink.name, 0).topic] = _KEPT | {"segment.bytes": 32 * MIB}
        return [Plan(name, settings.shards, own) for name, own in configs.items()]
