"""Each job's rate with its queries standing, against the same stream with none."""

from benchmarks.jobs.replay import calls_of, check_alerts, replay
from examples.jobs import JOBS


def report(events: int, jobs: list[str]) -> None:
    print("\n| Job | Alerts | No query, events/s | Events/s | Ratio | Ratio without decoding |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name in jobs:
        job = JOBS[name]
        stream = job.generate(events)
        count, calls, cases = len(stream.events), calls_of(stream.events), stream.cases
        del stream  # Or the collector would walk its dictionaries while the clock runs.
        bare, standing = replay(calls, {}, job.QUERIES)
        check_alerts(job.QUERIES, standing, cases)
        print(
            f"| {name} | {len(cases):,} | {count / bare.seconds:,.0f} "
            f"| {count / standing.seconds:,.0f} | {bare.seconds / standing.seconds:.2f} "
            f"| {bare.engine_seconds / standing.engine_seconds:.2f} |",
            flush=True,
        )
