"""The members of one cluster, as real processes, for tests and benchmarks."""

import random
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from fyke_server.hosts.cluster.registry import Placement
from tests.support.broker import Kafka
from tests.support.forked import ForkedServer
from tests.support.server import Json, Server, eventually


class Cluster:
    """As a client behind a load balancer sees it, `url` and `subscribe` go to any member."""

    def __init__(
        self,
        kafka: Kafka,
        folder: Path,
        *flags: str,
        shards: int = 6,
        env: Mapping[str, str] | None = None,
        kind: type[Server] = ForkedServer,
    ) -> None:
        self.name, self.shards = f"c{uuid.uuid4().hex[:8]}", shards
        self.joining = ["--kafka", kafka.address, "--cluster", self.name, "--shards", str(shards)]
        self.flags, self._folder, self._env, self._kind = flags, folder, env, kind
        self.members: list[Server] = []
        self.ever: list[Server] = []
        self.headers: Mapping[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        outputs = [f"--- {member.url}\n{member.output}" for member in self.ever]
        for member in self.ever:
            member.close()
        if failure or any("Traceback" in output for output in outputs):
            print(*outputs, sep="\n")
            assert failure, "a member printed a traceback"

    def launch(self, *more: str) -> Server:
        """Start a member with an empty folder, and do not wait for it."""
        data = self._folder / f"member-{len(self.ever)}"
        member = self._kind(data, *self.joining, *self.flags, *more, env=self._env)
        member.http.headers.update(self.headers)
        member.launch()
        self.ever.append(member)
        return member

    def add(self, count: int = 1, *more: str) -> list[Server]:
        new = [self.launch(*more) for _ in range(count)]
        for member in new:
            member.wait_until_ready()
        self.members = [*self.members, *new]
        self.settle()
        return new

    def forget(self, member: Server) -> Server:
        self.members = [each for each in self.members if each is not member]
        return member

    def settle(self) -> None:
        """Wait until each member says that these members run all of the shards."""
        urls = sorted(member.url for member in self.members)

        def is_settled(member: Server) -> bool:
            cluster = member.http.get("/v1/status").json().get("cluster")
            return (
                cluster is not None
                and sorted(each["url"] for each in cluster["members"]) == urls
                and {shard["state"] for shard in cluster["shards"]} == {"running"}
            )

        eventually(lambda: all(map(is_settled, self.members)))

    def status(self) -> Json:
        return self.members[0].status()

    def owner(self, shard: int) -> Server:
        url = self.status()["cluster"]["shards"][shard]["member"]
        return next(member for member in self.members if member.url == url)

    def shard_of(self, query: str) -> int:
        return Placement(tuple(range(self.shards))).shard_of(query)

    @property
    def url(self) -> str:
        return self._any().url

    def subscribe(self, name: str, arguments: str = "") -> Any:
        return self._any().subscribe(name, arguments)

    def _any(self) -> Server:
        return random.choice(self.members or self.ever)
