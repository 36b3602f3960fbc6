import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.forked import serving
from tests.support.server import PATIENCE_SECONDS

_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


# Not for the session: Playwright keeps an event loop running, which async tests would trip over.
@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if path is None:
        end = pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip
        end(f"the console's tests need one of these on PATH: {', '.join(_BROWSERS)}")
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Shared, so each test keeps to its own query names and edge types."""
    with serving(tmp_path_factory.mktemp("console")) as server:
        yield server


@pytest.fixture
def visit(browser):
    """Opens the console. Afterwards, checks that it threw nothing and asked only its own server."""
    page = browser.new_page(viewport={"width": 1360, "height": 800})
    page.set_default_timeout(PATIENCE_SECONDS * 1000)
    page.urls, faults, origins = [], [], []
    page.on("request", lambda request: page.urls.append(request.url))
    page.on("websocket", lambda socket: page.urls.append(socket.url.replace("ws:", "http:")))
    page.on("pageerror", lambda error: faults.append(str(error)))
    # What the policy blocks makes no request, and shows only here.
    page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))

    def visit(server, view="", search=""):
        origins.append(f"{server.url}/")
        page.goto(f"{server.url}/{search}#/{view}")
        return page

    yield visit
    page.close()
    assert faults == []
    assert page.urls
    assert [url for url in page.urls if not url.startswith(tuple(origins))] == []
