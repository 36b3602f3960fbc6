"""A cluster's members against fewer members, and against a single server.

    python -m benchmarks.cluster [--part NAME]

The broker, the members and this client share one machine. Each part checks its answer.
"""

import click

from benchmarks.cluster import failover, memory, overhead, scaling
from tests.support.broker import Kafka
from tools.kafka import running

PARTS = {"scaling": scaling, "overhead": overhead, "failover": failover, "memory": memory}


@click.command(help=__doc__)
@click.option("--part", "parts", type=click.Choice(PARTS), multiple=True, default=list(PARTS))
@click.option("--rounds", type=click.IntRange(min=1), default=3, show_default=True)
def main(parts: list[str], rounds: int) -> None:
    with running() as broker:
        for part in parts:
            PARTS[part].report(Kafka(broker.address, broker), rounds)


if __name__ == "__main__":
    main()
