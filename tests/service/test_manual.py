from fyke_server.cli.serve import serve
from fyke_server.errors import Code
from tests.support.manual import DOCS, examples
from tests.support.server import serving


def test_each_example_prints_what_the_page_shows(tmp_path):
    with serving(tmp_path) as server:
        for example in examples("http.md", {"localhost:8000": f"127.0.0.1:{server.port}"}):
            printed = example.run()
            assert example.shows(printed), f"{example.command}\n{printed}"
        assert server.status()["seq"] == 7


def test_the_page_has_every_error_code_and_flag():
    page = (DOCS / "http.md").read_text()
    names = [*Code, *(option.opts[0] for option in serve.params)]
    assert [name for name in names if f"`{name}`" not in page] == []
