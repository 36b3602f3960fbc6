"""Make Kafka clients. A cluster gets all of its clients here, so a test can supply others."""

from collections.abc import Callable

from fyke_server.config.settings import Settings
from fyke_server.connectors.kafka.access import Access
from fyke_server.connectors.kafka.admin import Admin
from fyke_server.connectors.kafka.consumer import FETCH_WAIT_MS, Reader
from fyke_server.connectors.kafka.group import Group
from fyke_server.connectors.kafka.producer import Producer


class Clients:
    """Each client is an asynchronous context manager, which connects when it is entered."""

    def __init__(self, settings: Settings) -> None:
        self._access = Access(settings)

    def admin(self) -> Admin:
        return Admin(self._access)

    def reader(self, wait_ms: int = FETCH_WAIT_MS) -> Reader:
        return Reader(self._access, wait_ms)

    def producer(self, transactional_id: str | None = None) -> Producer:
        return Producer(self._access, transactional_id)

    def group(
        self, topic: str, address: str, seconds: float, on_assigned: Callable[[set[int]], None]
    ) -> Group:
        return Group(self._access, topic, address, seconds, on_assigned)
