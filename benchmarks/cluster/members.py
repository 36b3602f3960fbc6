"""A cluster with the default settings, and what its processes use."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fyke_server.settings import Settings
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


def cpu_seconds(server: Server) -> float:
    fields = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_bytes(server: Server) -> int:
    pages = Path(f"/proc/{server.process.pid}/statm").read_text().split()[1]
    return int(pages) * os.sysconf("SC_PAGE_SIZE")
