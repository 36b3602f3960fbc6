"""Clients that keep a server busy through its deaths, and remember all that they did and saw."""

import itertools
import json
import random
import threading
import time
from contextlib import suppress

import httpx
from websockets.exceptions import ConnectionClosed, InvalidHandshake

from tests.support.server import PATIENCE_SECONDS

PARTITIONS = 3
_PAUSE_SECONDS = 0.05
_EPOCH_MS = 1_700_000_000_000


class Load:
    """Each event also writes its number to one node, from which a query tells the log's order."""

    ORDER = "MATCH (mark:Mark) RETURN mark.number AS number"

    def __init__(self, seed, server, kafka, topic, patience_seconds=30):
        self.patience_seconds = patience_seconds
        self.server, self.kafka, self.topic, self.seed = server, kafka, topic, seed
        self.events, self.acknowledged = {}, {}  # By number: the event, and the seq it was given.
        self.produced = [[] for _ in range(PARTITIONS)]
        self.is_over, self.last_seq = threading.Event(), None
        self.followed, self._throughs = {}, {}  # By query: its id and changes, and their end.
        self._numbers = itertools.count()

    def _event(self, rng):
        number = next(self._numbers)
        event = {"src": rng.randrange(14), "dst": rng.randrange(14), "type": rng.choice("RS")}
        if (kind := rng.random()) < 0.5:
            event["op"] = "delete"
        elif kind < 0.6:
            event = {"node": event["src"], "labels": rng.sample("AB", rng.randint(0, 2))}
        else:
            event |= {"ts": _EPOCH_MS + number, "props": {"w": rng.randrange(9)}}
        mark = {"node": "mark", "labels": ["Mark"], "props": {"number": number}}
        self.events[number] = {"op": "batch", "events": [event, mark]}
        return number

    def post(self, client):
        rng = random.Random(f"{self.seed} {client} {len(self.events)}")
        with httpx.Client(trust_env=False, timeout=self.patience_seconds) as http:
            while not self.is_over.wait(0.01):
                numbers = [self._event(rng) for _ in range(rng.randint(1, 6))]
                last = self._post_until_answered(http, numbers)
                self.acknowledged |= zip(
                    numbers, range(last - len(numbers) + 1, last + 1), strict=True
                )

    def _post_until_answered(self, http, numbers):
        body, headers = [self.events[n] for n in numbers], {"Idempotency-Key": str(numbers[0])}
        deadline = time.monotonic() + 5 * PATIENCE_SECONDS
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                response = http.post(f"{self.server.url}/v1/events", json=body, headers=headers)
                if response.status_code != httpx.codes.SERVICE_UNAVAILABLE:
                    return response.raise_for_status().json()["seq"]
            time.sleep(_PAUSE_SECONDS)
        raise TimeoutError("the server did not come back")

    def produce(self):
        rng, producer, failures = (
            random.Random(self.seed + len(self.events)),
            self.kafka.producer(),
            [],
        )
        while not self.is_over.wait(0.01):
            number, partition = self._event(rng), rng.randrange(PARTITIONS)
            self.produced[partition].append(number)
            producer.produce(
                self.topic,
                json.dumps(self.events[number]),
                partition=partition,
                on_delivery=lambda error, _: error and failures.append(error),
            )
            producer.poll(0)
        assert producer.flush(PATIENCE_SECONDS) == 0
        assert not failures

    def follow(self, name):
        """Gather a query's id and all its changes, however often the socket breaks."""
        changes, through, query_id = [], 0, None
        while self.last_seq is None or through < self.last_seq:
            start, held = f"after={through}" + (f"&query_id={query_id}" if query_id else ""), []
            with (
                suppress(OSError, EOFError, ConnectionClosed, InvalidHandshake),
                self.server.subscribe(name, start) as subscriber,
            ):
                while self.last_seq is None or through < self.last_seq:
                    try:
                        frame = json.loads(subscriber.connection.recv(0.2))
                    except TimeoutError:
                        continue
                    if frame.get("code") == "not_ready":  # The query has moved inside a step.
                        break
                    assert frame["type"] == "changes", frame
                    query_id, through = frame["query_id"], frame["through"]
                    held += frame["changes"]
                    changes += [change for change in held if change["seq"] <= through]
                    held = [change for change in held if change["seq"] > through]
                    self.followed[name], self._throughs[name] = (query_id, changes), through
            time.sleep(2 * _PAUSE_SECONDS)

    def has_followed(self, followers, seq):
        """Whether the subscribers of these futures have all reached a step."""
        for follower in followers.values():
            if follower.done():
                follower.result()
        return all(self._throughs.get(name, 0) >= seq for name in followers)
