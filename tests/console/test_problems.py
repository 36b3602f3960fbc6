"""Problems in the console, in Chromium."""

from playwright.sync_api import expect

MARKUP = "<img src=x><b>"


def test_a_problem_shows_as_text_on_every_view_until_it_clears(server, visit):
    page = visit(server, "new")
    listed, own = page.locator("#problem-list li"), page.locator("#query-warnings li")
    expect(page.locator("#connection")).to_have_text("live")
    expect(page.locator("#problems")).to_be_hidden()

    server.send({"src": "a", "dst": "b", "type": MARKUP})
    server.register("recent", "MATCH (a)-->(b)", window={MARKUP: "1h"})
    expect(listed).to_contain_text(
        f"window_without_times the query 'recent': its window of 1h for {MARKUP}"
    )
    expect(page.locator("#queries li")).to_contain_text("problem")
    expect(page.locator("main img, main b")).to_have_count(0)

    page.fill("#text", "MATCH (a)-->(b)")
    page.fill("#window", "1d")
    page.click("#try")
    expect(page.locator("#trial-warnings li")).to_contain_text(
        "window_without_times its window of 1d"
    )

    page.click("#queries a")
    expect(own).to_contain_text(MARKUP)
    expect(page.locator("#problems")).to_be_hidden()
    server.send({"src": "b", "dst": "c", "type": MARKUP, "ts": 1_700_000_000_000})
    expect(own).to_have_count(0)
    expect(page.locator("#queries li")).not_to_contain_text("problem")
