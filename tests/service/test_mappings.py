"""Records over HTTP, through a mapping of the server's."""

import hashlib
import sqlite3
from contextlib import closing

import pytest

from tests.service.samples import problem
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
    (folder / "fyke.toml").write_text(
        """version = 1
        mappings.pay = "pay.toml"
        mappings.calls.edges = [{ src = "{a}", dst = "{b}", type = "CALL", props = ["secs"] }]
        mappings.mails = { map = { src = "a", dst = "b" }, type = "MAIL" }"""
    )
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


def test_equal_timed_records_of_two_requests_are_two_edges_and_untimed_ones_are_refused(server):
    server.register("mails", "MATCH ()-[t:MAIL]->() RETURN t.id AS id")
    for _ in range(2):
        assert post(server, "mails", '{"a": 1, "b": 2, "ts": 1700000000000}').is_success
    assert server.rows("mails") == [{"id": None}] * 2
    refusal = post(server, "mails", '{"a": 1, "b": 3, "n": 1}\n{"a": 1, "b": 3, "n": 2}')
    assert (refusal.status_code, "line 2: " in refusal.text) == (422, True)
    assert len(server.rows("mails")) == 2


def test_a_field_that_no_request_has_had_is_a_problem_until_one_has_it(server):
    def missing():
        found = server.status()["problems"]
        return [own["message"] for own in found if own["code"] == "missing_field"]

    for number in range(10):
        assert missing() == []
        assert post(server, "calls", f'{{"a": 1, "b": {number}, "seconds": 5}}').is_success
    assert "'calls' names the field 'secs'" in missing()[0]
    post(server, "calls", '{"a": 2, "b": 1, "secs": 5}')
    assert missing() == []


def test_a_key_is_for_one_mapping_and_format(server):
    body, key = '{"payer": 1, "payee": 2, "amount": 3, "key": 4}', {"idempotency-key": "once"}
    receipt = post(server, "pay", body, JSON | key).json()
    problem(post(server, "default", body, JSON | key), 422, "idempotency_key_reused")
    assert (
        post(server, "pay", body, {"content-type": "application/x-ndjson"} | key).json() == receipt
    )

    body, key = "", {"idempotency-key": "empty"}
    assert server.http.post("/v1/events", content=body, headers=JSON | key).is_success
    problem(post(server, "pay", body, JSON | key), 422, "idempotency_key_reused")


def test_a_stored_digest_of_the_body_alone_still_gets_its_receipt(server):
    body, key = '{"payer": 1, "payee": 2, "amount": 3}', {"idempotency-key": "earlier"}
    with closing(sqlite3.connect(server.data / "log.sqlite")) as log, log:
        digest = hashlib.sha256(body.encode()).digest()
        log.execute("INSERT INTO receipts VALUES (NULL, 'earlier', ?, 2, 77, 0)", [digest])
    assert post(server, "pay", body, JSON | key).json() == {"accepted": 2, "seq": 77}
    problem(post(server, "pay", body + " ", JSON | key), 422, "idempotency_key_reused")


@pytest.mark.parametrize(
    ("mapping", "body", "headers", "message"),
    [
        ("pay", '{"payer": 1, "payee": 2}\n{"payer": 1}', JSON, "line 2: the record has no field"),
        ("pay", '{"payer": 1, "payee": 2, "amount": [[]]}', JSON, "line 1: field 'events[1].props"),
        ("pay", "payer,amount\n1,2", CSV, "there is no column 'payee'"),
        ("pay", "payer,payee", {"content-type": "text/plain"}, "the Content-Type must be"),
        ("paid", "{}", JSON, "no mapping 'paid'; it has pay, calls, mails, default"),
    ],
)
def test_a_bad_request_names_its_cause_and_applies_nothing(server, mapping, body, headers, message):
    seq, answer = server.status()["seq"], post(server, mapping, body, headers)
    assert answer.is_client_error
    assert message in answer.json()["detail"]
    assert server.status()["seq"] == seq
