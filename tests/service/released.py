"""Compare a server with what commit 559339c answered, just before it stored a folder or a cluster.

That version was started with `--retain 30d --retain LOGIN=12h`. Before its snapshot and after it,
it got several payments between one pair with no ids, and a payment that was hours ahead of the
wall's clock. It kept the last of each pair, and moved its clock that far.
"""

import json
from pathlib import Path

from tests.service.samples import bag, edge
from tests.support.server import Server

EVERY_EDGE = (
    "MATCH (a)-[e]->(b) RETURN a, b, type(e) AS type, e.id AS id, e.ts AS ts, e.amount AS amount"
)


def check_answers(server: Server, stored: Path) -> None:
    answers = json.loads((stored / "answers.json").read_text())
    for graph, expected in answers["graphs"].items():
        rows = server.call("POST", f"/v1/graphs/{graph}/match", {"query": EVERY_EDGE})["rows"]
        assert bag(rows) == bag(expected.pop("rows"))
        status = server.call("GET", f"/v1/graphs/{graph}/status")
        assert {field: status[field] for field in expected} == expected
    for name, rows in answers["results"].items():
        assert bag(server.rows(name)) == bag(rows)
    retry = server.http.post(
        "/v1/events",
        content=b'{"src":"eve","dst":"ann"}',
        headers={"Content-Type": "application/json", "Idempotency-Key": "early"},
    )
    assert retry.json() == answers["receipt"]


def check_it_goes_on(server: Server) -> None:
    """New events have their present meaning, and a new graph gets the stored retention."""
    before = server.status()
    payments = [edge("ann", "bob", type="PAID", ts=before["clock"] - age) for age in (1, 2, 10**10)]
    headers = {"Idempotency-Key": "later"}
    assert server.http.post("/v1/events", json=payments, headers=headers).json()["too_old"] == 1
    assert server.status()["edges"] == before["edges"] + 2
    server.call("PUT", "/v1/graphs/new")
    assert server.call("GET", "/v1/graphs/new/status")["retention"] == before["retention"]
