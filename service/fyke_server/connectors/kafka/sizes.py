"""Learn how large a batch each topic takes.

The broker is asked. If it will not say, as without the right to describe the topic's settings, the
limit is taken to be Kafka's default, and is halved each time that a batch is refused for its size.
"""

from collections.abc import Iterable

from aiokafka import AIOKafkaClient, errors
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.protocol.admin import DescribeConfigsRequest

from fyke_server.config.settings import MIB

_SETTINGS = ["max.message.bytes", "segment.bytes"]  # A batch must be within both.
_DEFAULT_BYTES, _LEAST_GUESS_BYTES = MIB, 2 << 10


class BatchLimits:
    def __init__(self) -> None:
        self._guesses: dict[str, int] = {}

    async def ask(self, client: AIOKafkaClient, topic: str) -> int:
        request = DescribeConfigsRequest([(ConfigResourceType.TOPIC, topic, _SETTINGS)])
        try:
            ((*_, settings),) = (await client.send(client.get_random_node(), request)).resources
        except errors.IncompatibleBrokerVersion:
            settings = []
        if limits := [int(value) for name, value, *_ in settings if name in _SETTINGS and value]:
            return min(limits)
        return self._guesses.setdefault(topic, _DEFAULT_BYTES)

    def note_refusal(self, topics: Iterable[str]) -> None:
        """One of these has refused a batch for its size."""
        for topic in self._guesses.keys() & topics:
            self._guesses[topic] = max(_LEAST_GUESS_BYTES, self._guesses[topic] // 2)
