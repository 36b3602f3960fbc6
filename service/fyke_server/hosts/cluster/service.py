"""A replica's service. Reads are as on a single server, and writes go through the log."""

import uuid
from collections.abc import Mapping
from typing import Any, cast

from fyke_server.config.settings import Settings
from fyke_server.graph.catalog import Description
from fyke_server.graph.service import Service
from fyke_server.graph.state import Built
from fyke_server.hosts.cluster.entries import Amend, Command, Deliver, Drop, Prune, Register
from fyke_server.hosts.cluster.framing import new_ticket
from fyke_server.hosts.cluster.keeper import Keeper
from fyke_server.hosts.cluster.replica import Replica
from fyke_server.hosts.cluster.state import ReplicaState
from fyke_server.storage.entries import Delivery, Receipt


class ReplicaService(Service):
    def __init__(self, settings: Settings, replica: Replica, keeper: Keeper) -> None:
        super().__init__(settings, replica.sequencer, replica.history, [], [], keeper)
        self._replica = replica

    async def deliver(self, delivery: Delivery) -> Receipt:
        self._replica.check_room(delivery)
        return cast(Receipt, await self._replica.propose(Deliver.of(delivery)))

    async def prune(self, shorter: Mapping[str, str], retention: Mapping[str, str]) -> int:
        return cast(int, await self._replica.propose(Prune(dict(shorter), dict(retention))))

    async def _install(
        self, name: str, built: Built, *, may_replace: bool
    ) -> tuple[Description, bool]:
        def suspended_id(state: ReplicaState) -> str | None:
            state.check_room(name)
            old = state.queries.get(name)
            return old.query_id if old and old.suspension else None

        revives, fields = await self._replica.ask(suspended_id), built.definition.model_dump()
        entry = Register(name, uuid.uuid4().hex, fields, may_replace, revives)
        return cast(tuple[Description, bool], await self._propose(entry, built))

    async def _amend(
        self, base: Description, params: Mapping[str, Any], built: Built
    ) -> tuple[Description, int] | None:
        entry = Amend(
            base.info.name, base.query_id, base.info.definition.model_dump(), dict(params)
        )
        return cast(tuple[Description, int] | None, await self._propose(entry, built))

    async def _drop(self, name: str) -> None:
        await self._replica.propose(Drop(name))

    async def _propose(self, entry: Command, built: Built) -> object:
        """The replay finds the query built, unless this request has ended by then."""
        ticket = new_ticket()
        with self.pins() as pins:
            await self._replica.offer(ticket, built, pins)
            return await self._replica.propose(entry, ticket)
