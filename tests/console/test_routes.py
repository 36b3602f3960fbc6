"""The routes that only the console uses."""

import pytest

from fyke_server.console.page import FILES
from tests.support.forked import serving

BOX = {"width": 40, "height": 20}


def test_the_files_need_no_token_and_forbid_outside_requests_but_the_routes_need_one(tmp_path):
    with serving(tmp_path, env={"FYKE_TOKEN": "secret"}) as server:
        for path in FILES:
            response = server.http.get(path)
            assert response.status_code == 200
            assert response.headers["content-security-policy"].startswith("default-src 'none'")
        for path in ("layout", "trial", "witness", "files.py"):
            assert server.http.post(f"/console/{path}", json={}).status_code == 401


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        ("layout", {"nodes": [BOX], "edges": [BOX | {"src": 0, "dst": 1}]}, "not listed"),
        ("layout", {"nodes": [BOX] * 201, "edges": []}, "<= 200"),
        ("layout", {"nodes": [BOX | {"width": "<b>"}], "edges": []}, "nodes[0].width"),
        ("witness", {"row": {}}, "the body must be like"),
        ("trial?limit=5", {"query": "MATCH ("}, "line 1"),
    ],
)
def test_a_bad_body_is_refused_with_its_cause(server, path, body, cause):
    response = server.http.post(f"/console/{path}", json=body)
    assert response.status_code == 422
    assert cause in response.json()["detail"]
