"""The changes that one call of the engine has gathered count against their queries' memory."""

from fyke.rows import ChangeBlock
from fyke.runtime.metering import room_for_expiry
from fyke.runtime.pool import PoolError, Share
from fyke.runtime.query import Query
from fyke.runtime.scheduler import Scheduler
from fyke.store import Graph

_FEW_CHANGES = 64  # The room for so few expiries is not worth working out.


class Unreturned:
    def __init__(self, queries: Scheduler, graph: Graph) -> None:
        self._queries, self._graph = queries, graph
        self.after_seq = graph.store.seq  # The changes are those of the steps after this one.
        self._sizes: dict[Query, int] = {}
        self._shares: dict[Query, Share] = {}
        self._spare_bytes = 0

    def add(self, blocks: list[ChangeBlock], start: int) -> list[ChangeBlock]:
        """Count the changes since a stamp. Return the blocks of the queries that this suspends."""
        if blocks and (stop := self._graph.stamp) - start > _FEW_CHANGES:
            self._spare_bytes += room_for_expiry(self._graph.store, start, stop)
        suspensions = []
        for block in blocks:
            query = self._queries[block.query]
            if block.query == query.names[0] and (reason := self._hold(query, len(block.text))):
                suspensions += self._queries.suspend(block.query, reason)
        return suspensions

    def _hold(self, query: Query, size: int) -> str | None:
        self._sizes[query] = self._sizes.get(query, 0) + size
        needed, budget = max(0, self._sizes[query] - self._spare_bytes), query.budget
        if budget.memory is not None and needed > budget.memory:
            return budget.out_of_memory
        if (pool := query.meter.pool) is not None:
            try:
                self._shares.setdefault(query, pool.share()).resize(needed)
            except PoolError as error:
                return str(error)
        return None

    def close(self) -> None:
        for share in self._shares.values():
            share.close()
