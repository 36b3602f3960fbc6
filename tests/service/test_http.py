"""What holds for every route: problem documents, the checks on browsers, and OpenAPI."""

import base64
import re

import pytest
from websockets.exceptions import InvalidStatus

from tests.service.samples import EDGES, edge, problem
from tests.support.forked import serving


def test_an_unknown_route_is_a_problem_document(server):
    problem(server.http.get("/v1/nothing"), 404, "not_found")


def test_plain_http_to_a_query_for_one_socket_is_told_to_use_a_websocket(server):
    response = server.http.get("/v1/subscribe")
    assert "is a WebSocket" in problem(response, 426, "upgrade_required")["detail"]


@pytest.mark.parametrize("name", ["two words", "-q", "q" * 129])
def test_a_bad_name_is_told_the_rule_in_words(server, name):
    response = server.http.put(f"/v1/queries/{name}", json={"query": EDGES})
    assert problem(response, 422, "invalid_request")["cause"].startswith("a query's name has")


def test_a_wrong_method_is_told_the_right_ones(server):
    response = server.http.post("/v1/queries/q")
    problem(response, 405, "method_not_allowed")
    assert set(response.headers["allow"].split(", ")) == {"GET", "PUT", "PATCH", "DELETE"}


@pytest.mark.parametrize(
    ("method", "path", "field"),
    [
        ("GET", "/v1/queries/q/results?limit=many", "limit"),
        ("GET", "/v1/queries/q/results?where.a=x", "where.a"),
        ("PUT", "/v1/queries/two words", "name"),
        ("POST", "/v1/events?dry_run=true", "dry_run"),
    ],
)
def test_a_bad_parameter_is_named(server, method, path, field):
    response = server.http.request(method, path, json={"query": EDGES})
    assert problem(response, 422, "invalid_request")["field"] == field


@pytest.mark.parametrize("media_type", ["application/x-www-form-urlencoded", "text/plain", None])
def test_a_body_that_a_form_could_send_is_refused_with_advice(server, media_type):
    headers = {"Content-Type": media_type} if media_type else {}
    response = server.http.post("/v1/events", content='{"src": 1, "dst": 2}', headers=headers)
    refusal = problem(response, 415, "unsupported_media_type")
    assert "-H 'Content-Type: application/json'" in refusal["detail"]
    assert server.status()["edges"] == 0


@pytest.mark.parametrize("origin", ["https://other.example", "http://127.0.0.1:1", "null"])
def test_a_page_from_another_origin_is_refused(server, origin):
    server.register("q", EDGES)
    response = server.http.post("/v1/events", json=edge(1, 2), headers={"Origin": origin})
    problem(response, 403, "forbidden_origin")
    assert server.status()["edges"] == 0
    with pytest.raises(InvalidStatus, match="403"), server.subscribe("q", origin=origin):
        pass


def test_its_own_pages_and_those_of_an_allowed_origin_are_admitted(server):
    server.register("q", EDGES)
    for origin in (server.url, "https://app.example"):
        assert server.http.get("/v1/status", headers={"Origin": origin}).is_success
        with server.subscribe("q", origin=origin) as subscriber:
            assert subscriber.snapshot() == []
    preflight = {"Origin": "https://app.example", "Access-Control-Request-Method": "PUT"}
    response = server.http.options("/v1/queries/q", headers=preflight)
    assert response.headers["access-control-allow-origin"] == "https://app.example"


@pytest.mark.parametrize("host", ["other.example", "localhost.other.example:8000", "[::1"])
def test_a_foreign_host_is_refused(server, host):
    problem(server.http.get("/v1/status", headers={"Host": host}), 403, "forbidden_host")


@pytest.mark.parametrize("host", ["localhost:8000", "[::1]:8000", "127.0.0.1", "app.example"])
def test_loopback_names_and_allowed_ones_are_its_own(server, host):
    assert server.http.get("/v1/status", headers={"Host": host}).is_success


def test_a_token_guards_routes_and_sockets_but_not_probes(tmp_path):
    token = "s3cret?>?>"
    with serving(tmp_path, "--allow-host", "Fyke", env={"FYKE_TOKEN": token}) as server:
        assert server.http.get("/healthz", headers={"Host": "fyke:8000"}).is_success
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": token}):
            response = server.http.post("/v1/events", json=edge(1, 2), headers=headers)
            problem(response, 401, "unauthorized")
            assert response.headers["www-authenticate"] == "Bearer"
        server.http.headers["Authorization"] = f"Bearer {token}"
        assert server.status()["seq"] == 0
        server.register("q", EDGES)

        wrong = ["fyke.v1", "bearer.d3Jvbmc"]
        with pytest.raises(InvalidStatus, match="401"), server.subscribe("q", subprotocols=wrong):
            pass
        encoded = base64.urlsafe_b64encode(token.encode()).decode().rstrip("=")
        right = ["fyke.v1", f"bearer.{encoded}"]
        with server.subscribe("q", subprotocols=right) as subscriber:
            assert (subscriber.snapshot(), subscriber.connection.subprotocol) == ([], "fyke.v1")
        assert token not in server.output


def test_the_openapi_document_defines_all_that_it_refers_to(server):
    assert server.http.get("/docs").is_success
    response = server.http.get("/openapi.json")
    referred = set(re.findall(r"#/components/schemas/([\w-]+)", response.text))
    assert {"Definition", "Problem", "ChangesFrame"} <= referred
    assert referred <= response.json()["components"]["schemas"].keys()


def test_the_openapi_examples_work(server):
    paths = server.call("GET", "/openapi.json")["paths"]

    def body(path, method):
        return paths[path][method]["requestBody"]["content"]["application/json"]

    server.call("PUT", "/v1/queries/q", body("/v1/queries/{name}", "put")["example"])
    for example in body("/v1/events", "post")["examples"].values():
        server.send(*example["value"] if isinstance(example["value"], list) else [example["value"]])
    assert server.rows("q") == [{"a": "ann", "b": "bob", "amount": 2500}]
