"""`fyke migrate`: make a new cluster from a single server's data folder."""

from typing import Any

import click
import uvloop

from fyke_server.cli.serve_flags import MIGRATE
from fyke_server.cli.topics import check_login, check_shards
from fyke_server.config.settings import Settings


@click.command(params=MIGRATE)
def migrate(**fields: Any) -> None:
    """Make a new cluster that goes on where a stopped server left off.

    It has the same graphs, queries, seq, recent changes, source offsets and idempotency keys. The
    folder keeps its data, and counts as a backup from then on.

    \b
      fyke migrate --data fyke-data --kafka 127.0.0.1:9092 --cluster bank --snapshots /shared/fyke
    """
    settings = Settings(**fields)
    check_login(settings)
    if not (settings.kafka and settings.cluster and settings.snapshots):
        raise click.UsageError("give the new cluster's --kafka, --cluster and --snapshots.")
    check_shards(settings)

    from fyke_server.hosts.cluster import migration

    for graph, seq in uvloop.run(migration.migrate(settings)).items():
        click.echo(f"The graph {graph} is in the cluster {settings.cluster}, at seq {seq}.")
