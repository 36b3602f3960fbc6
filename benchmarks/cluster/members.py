"""A cluster with the default settings."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fyke_server.config.settings import Settings
from tests.support.broker import Kafka
from tests.support.cluster import Cluster
from tests.support.server import Server


@contextmanager
def cluster_of(kafka: Kafka, members: int, *flags: str) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory() as folder:
        flags = ("--snapshots", f"{folder}/shared", *flags)
        with Cluster(kafka, Path(folder), *flags, shards=Settings.shards, kind=Server) as cluster:
            cluster.add(members)
            yield cluster
