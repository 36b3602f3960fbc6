"""The console in Chromium, against real servers."""

import re
from itertools import combinations

import pytest
from playwright.sync_api import expect

from tests.support.broker import mock_running
from tests.support.forked import serving
from tests.support.receiver import SECRET

MARKUP = "<img src=x><b>'\"&amp;"


def edge(src, kind, dst, **fields):
    return {"src": src, "type": kind, "dst": dst, **fields}


def row(page, text):
    return page.locator("#rows tr", has_text=text)


def figure(page, name):
    return page.locator(f".figures div:has(dt:text-is('{name}')) dd").last


def tab_to(page, selector):
    for _ in range(60):
        if page.locator(f"{selector}:focus").count():
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab does not reach {selector}")


def test_an_error_is_marked_where_it_is_while_the_query_is_typed(server, visit):
    page = visit(server, "new")
    before = "MATCH (a {name: '😀\u2028😀'})\nWHERE a.x = '😀😀' AND "
    page.fill("#text", before + "nope.y > 1")
    expect(page.locator("#fault")).to_contain_text("Line 3, column 22: the variable nope")
    expect(page.locator("#marks mark")).to_have_text("nope")
    page.click("#try")
    expect(page.locator("#text")).to_be_focused()
    assert page.evaluate("text.value.slice(0, text.selectionStart)") == before

    page.fill("#text", "MATCH (a)")
    expect(page.locator("#marks mark")).to_have_count(0)
    page.fill("#params", "{min: 1}")
    page.click("#try")
    expect(page.locator("#fault")).to_contain_text("params: this is not JSON")


def test_a_query_is_tried_registered_replaced_and_dropped_by_keyboard(server, visit):
    pairs = [("ann", "bob", 9), ("ann", "cat", 8), ("ann", "dan", 1), ("ann", "ann", 9)]
    server.send(*(edge(src, "GAVE", dst, props={"n": n}) for src, dst, n in pairs))
    server.register("gifts", "MATCH (a:Taken)")
    page = visit(server, "sources")
    keys = page.keyboard
    tab_to(page, "a[href='#/new']")
    keys.press("Enter")
    expect(page.locator("#text")).to_be_focused()
    text = "MATCH (a)-[g:GAVE|GAVEE]->(b) WHERE g.n > $min RETURN b"
    keys.insert_text(text)
    for field, value in [("semantics", "iso"), ("window", "24h"), ("params", '{"min": 5}')]:
        tab_to(page, f"#{field}")
        keys.type(value)
    keys.press("Control+Enter")
    expect(page.locator("#match-count")).to_contain_text("2 rows at seq")
    expect(page.locator("#trial-warnings")).to_contain_text("never held the edge type GAVEE")
    assert server.status()["temporary_queries"] == 0

    tab_to(page, "#rows button")
    keys.press("ArrowDown")
    keys.press("Enter")
    second = page.locator("#rows tr").nth(1).locator("td").last.inner_text()
    tab_to(page, "#elements")
    expect(page.locator("#elements")).to_contain_text(f"ann → {second} :GAVE")

    tab_to(page, "#name")
    keys.type("gifts\n")
    expect(page.locator("#question")).to_contain_text("Another query is named gifts")
    assert server.call("GET", "/v1/queries/gifts")["definition"]["query"] != text
    tab_to(page, "#agree")
    keys.press("Enter")
    expect(page.locator("#query-text")).to_have_text(text)
    expect(page.locator("#query-warnings")).to_contain_text("GAVEE")
    wanted = {"semantics": "isomorphism", "window": "24h", "params": {"min": 5}}
    assert server.call("GET", "/v1/queries/gifts")["definition"].items() >= wanted.items()

    for control in ("#drop", "#agree"):
        tab_to(page, control)
        keys.press("Enter")
    expect(page.locator("#queries")).not_to_contain_text("gifts")
    assert server.http.get("/v1/queries/gifts").status_code == 404


def test_a_ring_arrives_is_drawn_and_is_seen_to_go_even_across_a_restart(server, visit):
    text = "MATCH (a:Firm)-[:PAID]->(b)-[:PAID]->(c)-[:PAID]->(a) RETURN a, b, c"
    server.register("rings", text, window="1h")
    page = visit(server, "queries/rings")
    expect(page.locator("#match-count")).to_have_text("0 rows")
    closing = edge("cy", "PAID", "acme", props={"amount": 70}, ts=1000)
    ring = [edge("acme", "PAID", "bo", src_labels=["Firm"]), edge("bo", "PAID", "cy"), closing]
    server.send(*ring)
    expect(row(page, "acme")).to_have_attribute("data-state", "new")
    row(page, "acme").click()
    expect(page.locator("#drawing .node")).to_have_count(3)
    expect(page.locator("#drawing .edge", has_text="amount: 70")).to_have_count(1)
    expect(page.locator("#query-status")).to_have_text("running")
    expect(figure(page, "arrived")).to_have_text("1")
    expect(figure(page, "arriving/s")).to_have_text(re.compile(r"\d\.\d"))
    expect(figure(page, "memory")).to_have_text(re.compile(r"[1-9].*B"))
    expect(page.locator("#labels li", has_text="Firm")).to_have_text("Firm1")
    expect(page.locator("#types li", has_text="PAID")).to_have_text("PAID3")

    server.send({"op": "delete", **edge("bo", "PAID", "cy")})
    expect(row(page, "acme")).to_have_attribute("data-state", "left")
    expect(page.locator("#verdict")).to_have_text("no longer holds")

    server.kill()
    expect(page.locator("#connection")).to_have_text("reconnecting")
    expect(page.locator("#match-note")).to_contain_text("Not live")
    server.start()
    server.send(*ring)
    expect(page.locator("#verdict")).to_contain_text("holds at seq")
    expect(page.locator("#match-note")).to_be_empty()
    server.send({"op": "tick", "ts": 7_200_000})
    expect(row(page, "acme")).to_have_attribute("data-state", "expired")


def test_loops_and_parallel_edges_are_drawn_apart_with_arrows_at_their_targets(server, visit):
    ends = [("p", "p"), ("p", "p"), ("p", "q"), ("p", "q"), ("q", "p")]
    server.send(*(edge(s, "X", d, id=n, props={"to": d, "n": n}) for n, (s, d) in enumerate(ends)))
    server.register("tangle", "MATCH ()-[x:X]->() RETURN count(x) AS edges")
    page = visit(server, "queries/tangle")
    row(page, "5").click()
    expect(page.locator("#drawing .edge")).to_have_count(len(ends))

    def touch(one, other, slack=0):
        return all(
            one[start] - slack < other[start] + other[size]
            and other[start] - slack < one[start] + one[size]
            for start, size in [("x", "width"), ("y", "height")]
        )

    edges = page.locator("#drawing .edge").all()
    nodes = {node.text_content(): node.bounding_box() for node in page.locator(".node").all()}
    labels = [text.bounding_box() for text in page.locator(".edge .title").all()]
    assert not any(touch(*pair) for pair in combinations([*labels, *nodes.values()], 2))
    assert len({each.locator("path").get_attribute("d") for each in edges}) == len(ends)
    for each in edges:
        target = re.search("to: (.)", each.text_content())[1]
        assert touch(each.locator("polygon").bounding_box(), nodes[target], slack=3)


def test_users_text_stays_text_and_large_integers_stay_whole(server, visit):
    large = 2**53 + 1
    props = {MARKUP: MARKUP, "n": large, "real": 1.2345678901234567e20}
    server.send({"node": MARKUP, "labels": [MARKUP], "props": props}, edge(MARKUP, MARKUP, "z"))
    text = f"MATCH (a)-[e]->() WHERE a.n = $n RETURN a AS `{MARKUP}`, e, a.n AS __proto__, a.real"
    server.register("odd", text, params={"n": large})
    page = visit(server, "queries/odd")
    row(page, str(large)).click()
    expect(page.locator("#verdict")).to_contain_text("holds at seq")
    for place in ("query-text", "columns", "rows", "drawing", "elements", "labels", "types"):
        expect(page.locator(f"#{place}")).to_contain_text(MARKUP)
    expect(page.locator("#elements")).to_contain_text(str(large))
    page.click("#edit")
    page.click("#try")
    expect(page.locator("#match-count")).to_contain_text("1 row at seq")
    visit(server, "queries/<b>")
    expect(page.locator("#missing")).to_contain_text("No query is named")
    assert page.locator("b, img[src=x]").count() == 0


def test_a_million_rows_and_a_flood_of_changes_are_sampled_and_said_to_be(server, visit):
    spokes = [edge(f"in{n}", "IN", "hub") for n in range(1000)]
    server.send(*spokes, *(edge("hub", "OUT", f"out{n}") for n in range(1000)))
    server.register("flood", "MATCH (a)-[:IN]->()-[:OUT]->(b) RETURN a, b")
    page = visit(server, "queries/flood")
    expect(page.locator("#match-count")).to_have_text("200 shown, and there may be more")
    chosen = page.locator("#rows tr").first
    chosen.click()
    source = chosen.locator("td").nth(1).inner_text()
    expect(page.locator("#verdict")).to_contain_text("holds at seq")

    others = [each for each in spokes if each["src"] != source][:300]
    server.send(*({"op": "delete", **each} for each in others))  # 300,000 changes.
    server.send({"op": "delete", "node": source})  # Lost in the flood, yet noticed.
    expect(page.locator("#match-note")).to_contain_text("These rows are a sample")
    expect(page.locator("#verdict")).to_have_text("no longer holds")
    expect(page.locator("#match-note")).to_be_empty()
    assert page.locator("#rows tr").count() <= 200
    tools = page.context.new_cdp_session(page)
    assert tools.send("Runtime.getHeapUsage")["usedSize"] < 30e6


def test_a_large_witness_is_drawn_in_part_and_says_so(server, visit):
    server.send(*(edge(f"c{n}", "NEXT", f"c{n + 1}") for n in range(400)))
    server.register("chain", "MATCH (a {id: 'c0'})-/ :NEXT+ /->(b {id: 'c400'}) RETURN b")
    page = visit(server, "queries/chain")
    row(page, "c400").click()
    expect(page.locator("#witness-note")).to_contain_text("60 of 401 nodes and 59 of 400 edges")
    expect(page.locator("#elements")).to_contain_text("Edges (the first 300 of 400)")


def test_it_follows_the_systems_theme_until_one_is_chosen_and_fits_a_phone(server, visit):
    page = visit(server, "new")

    def is_dark():
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return max(map(int, re.findall(r"\d+", colour))) < 128

    assert not is_dark()
    page.emulate_media(color_scheme="dark")
    assert is_dark()
    page.select_option("#theme", "light")
    page.reload()
    assert not is_dark()
    page.set_viewport_size({"width": 360, "height": 700})
    expect(page.locator("#editor")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_it_asks_for_a_token_keeps_it_out_of_urls_and_copes_with_one_that_reads(tmp_path, visit):
    writer, reader = "writing???>>>", "reading???>>>"  # In base64, these have + and /.
    with serving(tmp_path, env={"FYKE_TOKEN": writer, "FYKE_READ_TOKEN": reader}) as server:
        server.http.headers["Authorization"] = f"Bearer {writer}"
        server.register("all", "MATCH (a)-->(b)")
        page = visit(server)

        def sign_in(token):
            page.fill("#token", token)
            page.keyboard.press("Enter")

        sign_in("wrong")
        expect(page.locator("#token-fault")).to_have_text("The server refused that token.")
        sign_in(reader)
        expect(page.locator("#match-count")).to_have_text("0 rows")
        server.send(edge("ann", "T", "bob"))
        row(page, "ann").click()
        expect(page.locator("#drawing .node")).to_have_count(2)
        page.click("#edit")
        page.click("#try")
        expect(page.locator("#match-count")).to_contain_text("1 row at seq")
        page.fill("#name", "copy")
        page.click("#register")
        expect(page.locator("#fault")).to_contain_text("this token may only read")
        page.click("#change-token")
        sign_in(writer)
        page.click("#register")
        expect(page.locator("#query-name")).to_have_text("copy")
        assert not re.search("writing|reading%|bearer", " ".join([*page.urls, page.url]))


@pytest.fixture
def kafka():
    """A real broker starts slowly."""
    with mock_running() as kafka:
        yield kafka


def test_a_sources_lag_and_its_latest_rejected_records_are_shown(tmp_path, visit, kafka):
    topic = kafka.topic()
    kafka.produce(topic, [edge("a", "T", "b"), *[b"junk"] * 59, MARKUP.encode()])
    with serving(tmp_path, "--kafka", kafka.address, "--topic", topic) as server:
        page = visit(server, "sources")
        first_partition = page.locator("#source-list tbody tr").first.locator("td")
        expect(first_partition).to_have_text([topic, "0", "61", "61", "0"])
        expect(page.locator("#source-alert")).to_have_text("60 rejected")
        expect(page.locator("#rejected-count")).to_have_text("the latest 50 of 60")
        expect(page.locator("#rejected code").first).to_have_text(MARKUP)

        behind = server.status()  # A real lag would be gone before the page could show it.
        behind["sources"][0]["lag"] = 1234
        page.route("**/v1/status", lambda route: route.fulfill(json=behind))
        expect(page.locator("#source-list")).to_contain_text("lag 1,234")


def test_a_suspended_query_says_why_and_can_be_restarted(tmp_path, visit):
    with serving(tmp_path, "--max-step-rows", "2") as server:
        server.register("all", "MATCH (a)-->(b)")
        server.send({"op": "batch", "events": [edge("a", "T", dst) for dst in "bcd"]})
        page = visit(server)
        expect(page.locator("#query-status")).to_have_text("suspended")
        reason = server.call("GET", "/v1/queries/all")["reason"]
        expect(page.locator("#query-warnings")).to_contain_text(reason)
        page.click("#revive")
        expect(page.locator("#match-count")).to_have_text("3 rows")


def test_the_filter_finds_a_query_and_pause_holds_its_table_still(server, visit):
    for number in range(10):
        server.register(f"Held{number}", "MATCH (a)-[:HELD]->(b)")
    server.send(edge("early", "HELD", "z"))
    page = visit(server, "queries/Held7")
    page.fill("#query-filter", "nothing")
    expect(page.locator("#queries-note")).to_have_text("None has that in its name.")
    page.fill("#query-filter", "hELD7 ")
    expect(page.locator("#queries strong")).to_have_text(["Held7"])

    row(page, "early").click()
    expect(page.locator("#verdict")).to_contain_text("holds at seq")
    page.press("#pause", "Space")
    server.send(edge("late", "HELD", "z"), {"op": "delete", "node": "early"})
    expect(page.locator("#verdict")).to_have_text("no longer holds")
    page.wait_for_timeout(200)  # Two turns of painting.
    expect(page.locator("#match-count")).to_contain_text("paused")
    expect(page.locator("#rows tr")).to_have_attribute("data-state", "held")
    page.press("#pause", "Space")
    expect(row(page, "early")).to_have_attribute("data-state", "left")
    expect(row(page, "late")).to_have_attribute("data-state", "new")


def test_a_sink_that_is_down_shows_its_backlog_and_why(tmp_path, visit, dead_url):
    config = tmp_path / "fyke.toml"
    config.write_text(f'version = 1\nsinks.cases = {{url = "{dead_url}", secret = "{SECRET}"}}')
    with serving(tmp_path / "data", "--config", str(config)) as server:
        server.register("all", "MATCH (a)-->(b)", sinks=["cases"])
        server.send(edge("a", "T", "b"), edge("a", "T", "c"))
        page = visit(server, "sources")
        expect(page.locator("#source-alert")).to_have_text("retrying")
        (sink,) = server.status()["sinks"]
        cells = ["cases", "webhook", "retrying", re.compile(r"^2 \(\d+ B\)"), "0", sink["message"]]
        expect(page.locator("#sink-list td")).to_have_text(cells)
