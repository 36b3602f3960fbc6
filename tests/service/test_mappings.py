"""Records over HTTP, through a mapping of the server's."""

import pytest

from tests.support.forked import serving

CSV, JSON = {"content-type": "text/csv"}, {"content-type": "application/json"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mapped")
    (folder / "pay.toml").write_text(
        """version = 1
        parallel = true
        nodes = [{ node = "{payer}", labels = ["Account"] }]
        edges = [{ src = "{payer}", dst = "{payee}", props = ["amount"] }]"""
    )
    (folder / "fyke.toml").write_text('version = 1\nmappings = { pay = "pay.toml" }')
    with serving(folder / "data", "--config", folder / "fyke.toml", "--map=node=key") as server:
        yield server


def post(server, mapping, body, headers=JSON):
    return server.http.post(
        "/v1/events", params={"mapping": mapping}, content=body, headers=headers
    )


def test_json_and_csv_go_through_the_same_rules_and_a_retry_adds_nothing(server):
    server.register("q", "MATCH (a:Account)-[t]->() RETURN a, t.amount AS amount")
    record = '{"payer": "007", "payee": 7, "amount": 9.5}'
    bodies = [(record, JSON), (f"[{record}, {record}]", JSON)]
    bodies += [("payer;payee;amount\r\n007;7;9,5", CSV | {"idempotency-key": "k"})] * 2
    assert [post(server, "pay", *own).json()["accepted"] for own in bodies] == [1, 2, 1, 1]
    assert server.rows("q") == [{"a": "007", "amount": 9.5}] * 4
    assert post(server, "default", '{"key": 1}').json()["accepted"] == 1


@pytest.mark.parametrize(
    ("mapping", "body", "headers", "message"),
    [
        ("pay", '{"payer": 1, "payee": 2}\n{"payer": 1}', JSON, "line 2: the record has no field"),
        ("pay", '{"payer": 1, "payee": 2, "amount": [[]]}', JSON, "line 1: field 'events[1].props"),
        ("pay", "payer,amount\n1,2", CSV, "there is no column 'payee'"),
        ("pay", "payer,payee", {"content-type": "text/plain"}, "the Content-Type must be"),
        ("paid", "{}", JSON, "no mapping 'paid'; it has pay, default"),
    ],
)
def test_a_bad_request_names_its_cause_and_applies_nothing(server, mapping, body, headers, message):
    seq, answer = server.status()["seq"], post(server, mapping, body, headers)
    assert answer.is_client_error
    assert message in answer.json()["detail"]
    assert server.status()["seq"] == seq
