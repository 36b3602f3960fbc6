import re
from collections import Counter
from pathlib import Path

import pytest

from examples.jobs import JOBS
from examples.jobs.alerts import alerts, engine_with

PAGE = Path(__file__).parents[2] / "docs" / "jobs.md"


@pytest.mark.parametrize(("length", "seed"), [(2000, 1), (20_000, 2)])
@pytest.mark.parametrize("name", JOBS)
def test_a_job_alerts_on_the_planted_cases_and_no_others(name, length, seed):
    job = JOBS[name]
    stream, engine = job.generate(length, seed), engine_with(job.QUERIES)
    calls = (stream.events[at : at + 1000] for at in range(0, len(stream.events), 1000))
    changes = [change for call in calls for change in engine.apply(call)]
    assert Counter(case for case, _ in alerts(job.QUERIES, changes)) == Counter(stream.cases)
    assert {case[0] for case in stream.cases} == set(job.QUERIES)


@pytest.mark.parametrize("name", JOBS)
def test_a_seed_gives_one_stream_in_order_of_time(name):
    stream = JOBS[name].generate(3000, 3)
    assert stream == JOBS[name].generate(3000, 3)
    times = [event["ts"] for event in stream.events]
    assert times == sorted(times)
    assert len(times) == pytest.approx(3000, abs=1)


def test_the_page_shows_the_queries_of_the_jobs():
    shown = re.findall(r"```cypher(\n.*?)```", PAGE.read_text(), re.DOTALL)
    assert shown == [each["query"] for job in JOBS.values() for each in job.QUERIES.values()]
