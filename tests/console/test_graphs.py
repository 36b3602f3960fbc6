"""The console's choice of graph, in Chromium."""

import json

from playwright.sync_api import expect

from tests.support.forked import serving
from tests.support.server import eventually

EDGES = {"query": "MATCH (a)-->(b) RETURN a"}


def send(server, graph, node):
    server.call("POST", f"/v1/graphs/{graph}/events", {"src": node, "type": node, "dst": "z"})


def fill(server, graph, node):
    server.call("PUT", f"/v1/graphs/{graph}/queries/q", EDGES)
    send(server, graph, node)


def test_the_page_follows_the_graph_that_the_keyboard_chose(tmp_path, visit):
    with serving(tmp_path) as server:
        fill(server, "default", "ann")
        page = visit(server)
        picker, rows = page.get_by_role("combobox", name="Graph"), page.locator("#rows tr")
        expect(rows).to_contain_text(["ann"])
        expect(picker).to_be_hidden()
        expect(page.locator("#cluster-link")).to_be_hidden()

        fill(server, "acme", "bob")
        expect(picker).to_be_visible()
        page.keyboard.press("Tab")
        page.keyboard.type("a")
        expect(rows).to_contain_text(["bob"])
        expect(picker).to_be_focused()
        expect(page.locator("#types code")).to_have_text(["bob"])
        page.go_back()
        expect(rows).to_contain_text(["ann"])
        expect(picker).to_have_value("default")
        page.go_forward()
        page.reload()
        expect(picker).to_have_value("acme")
        expect(rows).to_contain_text(["bob"])
        assert page.url == f"{server.url}/?graph=acme#/queries/q"

        page.urls.clear()
        send(server, "acme", "cat")
        rows.filter(has_text="cat").click()
        expect(page.locator("#elements")).to_contain_text("cat → z")
        page.click("#edit")
        page.click("#try")
        expect(page.locator("#match-count")).to_contain_text("2 rows at seq")
        rows.filter(has_text="bob").click()
        expect(page.locator("#elements")).to_contain_text("bob → z")
        page.fill("#name", "mine")
        page.click("#register")
        expect(page.locator("#query-name")).to_have_text("mine")
        page.click("a[href='#/sources']")
        expect(page.locator("#source-list")).to_contain_text("Choose the graph default")
        expect(page.locator("#rejected")).to_have_text("None")
        paths = {url.removeprefix(server.url) for url in page.urls}
        others = {path for path in paths if not path.startswith("/v1/graphs/acme/")}
        assert others <= {"/v1/graphs", "/console/layout", "/console/icon.svg"}


def test_no_button_of_the_last_graph_stays_while_the_next_is_read(server, visit):
    fill(server, "one", "ann")
    fill(server, "two", "bob")
    page = visit(server, search="?graph=one")
    expect(page.locator("#drop")).to_be_visible()
    page.route("**/graphs/two/status", lambda route: route.abort())
    page.select_option("#graph", "two")
    expect(page.locator("#trouble")).to_contain_text("does not answer")
    assert not page.locator("#drop").is_visible()
    assert page.locator("#queries li").count() == 0


def test_an_address_with_an_unknown_graph_says_so_and_offers_the_others(server, visit):
    for name, said in [("nobody", "no graph named 'nobody'"), ("..", "no graph can be named ..")]:
        page = visit(server, search=f"?graph={name}")
        expect(page.locator("#trouble")).to_contain_text(said)
    page.select_option("#graph", "default")
    expect(page.locator("#connection")).to_have_text("live")


def test_a_query_that_has_moved_is_followed_again(server, visit):
    fill(server, "moving", "ann")
    page, sockets = visit(server, "cluster"), []
    expect(page.locator("#no-cluster")).to_contain_text("not a member of a cluster")

    def move_once(socket):
        if sockets:
            socket.connect_to_server()
        else:
            socket.send(json.dumps({"type": "error", "code": "not_ready", "message": "moved"}))
        sockets.append(socket)

    page.route_web_socket("**/subscribe*", move_once)
    visit(server, search="?graph=moving")
    expect(page.locator("#match-note")).to_contain_text("the query is moving")
    eventually(lambda: page.wait_for_timeout(20) or len(sockets) == 2)  # Routes run in its waits.
    send(server, "moving", "bob")
    expect(page.locator("#rows tr")).to_contain_text(["bob", "ann"])
