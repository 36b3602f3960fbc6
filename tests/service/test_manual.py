import json
import os
import re
from pathlib import Path

import pytest

from fyke_server.cli.serve import serve
from fyke_server.errors import Code
from tests.service.samples import edge
from tests.support.forked import serving
from tests.support.manual import DOCS, check_page, examples
from tests.support.receiver import SECRET, receiving
from tests.support.server import FYKE, eventually


@pytest.mark.parametrize(("page", "seq"), [("http.md", 7), ("graphs.md", 0)])
def test_each_example_prints_what_the_page_shows(tmp_path, page, seq):
    with serving(tmp_path) as server:
        check_page(page, server)
        assert server.status()["seq"] == seq


def test_the_pages_have_every_error_code_and_flag():
    manual = ("http", "operations", "kafka", "monitoring", "graphs", "cluster")
    pages = "".join((DOCS / f"{name}.md").read_text() for name in manual)
    names = [*Code, *(option.opts[0] for option in serve.params)]
    assert [name for name in names if f"`{name}`" not in pages] == []


def test_the_backup_and_the_configuration_work_as_the_pages_show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(FYKE).parent), prepend=os.pathsep)
    blocks = dict(re.findall(r"```(toml|json)\n(.*?)```", (DOCS / "sinks.md").read_text(), re.S))
    with receiving() as receiver:
        Path("fyke.toml").write_text(blocks["toml"].replace("https://cases.example", receiver.url))
        with serving(
            Path("fyke-data"), "--config=fyke.toml", env={"CASES_SECRET": SECRET}
        ) as server:
            server.send(edge("ann", "eve", type="PAID", ts=1780000000000, props={"amount": 20000}))
            (record,) = eventually(lambda: receiver.records("/hooks/fyke"))
            assert record | {"query_id": "..."} == json.loads(blocks["json"])
            check_page("sinks.md", server)
            (example,) = examples("operations.md", {})
            example.check()
