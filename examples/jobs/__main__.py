from datetime import UTC, datetime

import click

from examples.jobs import JOBS
from examples.jobs.alerts import alerts, engine_with


@click.command()
@click.argument("name", type=click.Choice(list(JOBS)))
@click.option("--events", default=10_000, show_default=True, help="About how many to generate.")
@click.option("--seed", default=0, show_default=True)
def main(name: str, events: int, seed: int) -> None:
    """Run a job over a generated stream, and print its alerts."""
    job = JOBS[name]
    stream = job.generate(events, seed)
    raised = list(alerts(job.QUERIES, engine_with(job.QUERIES).apply(stream.events)))
    for _, change in raised:
        when = datetime.fromtimestamp(change.clock / 1000, UTC)
        columns = " ".join(f"{column}={value}" for column, value in change.row.items())
        print(f"{when:%Y-%m-%d %H:%M:%S} {change.query}: {columns}")
    print(f"{len(stream.events):,} events, {len(raised):,} alerts, {len(stream.cases):,} planted")


main()
