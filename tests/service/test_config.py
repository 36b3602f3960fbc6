import pytest
import tomli_w

from fyke_server.config.file import read_config
from fyke_server.errors import ServeError
from tests.service.samples import EDGES, edge
from tests.support.forked import refusal, run_command, serving
from tests.support.receiver import SECRET
from tests.support.server import eventually

HOOK = f'version = 1\n[sinks.s]\nurl = "https://app.example/hook"\nsecret = "{SECRET}"\n'


def config_of(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "fyke.toml").write_bytes(text.encode(encoding))
    return read_config(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, encoding, line_end):
    monkeypatch.setenv("LABEL", "Café")
    text = HOOK + "since = 1970-01-02\n[queries.q]\nquery = \"MATCH (a:${LABEL} {é: '$${X}'})\""
    config = config_of(tmp_path, text.replace("\n", line_end), encoding)
    assert config.queries["q"].query == "MATCH (a:Café {é: '${X}'})"
    assert (config.sinks[0].since, len(config.sinks[0].keys)) == (86_400_000, 1)
    assert "app.example" not in repr(config)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "version: the file must begin"),
        ("version = 2", "version: the file must begin"),
        ("version = 1\n[sinks", "line 2|end of document"),
        ("version = 1\n[sink.s]", "sink: there is no such key; use version, kafka, sources"),
        (HOOK + "[sources.a]\ntopics = ['t']\nmapping = 'm'", "sources.a.mapping: .* no mapping"),
        (HOOK + "[sources.a]\ntopic = 't'", "sources.a.topic: there is no such key; use topics"),
        (HOOK + "[mappings]\nm = 'absent.toml'", "mappings.m: cannot read .*absent.toml"),
        (HOOK + "[[mappings.m.edges]]\nfrom = 'a'", r"m.edges\[1\].from: .*; use table, when"),
        (HOOK + "[mappings.m]\ntransaction_topic = 't'", "mappings.m.format: "),
        (HOOK + "on = \u201center\u201d", "line 5.*plain quote"),
        (HOOK + "uri = 'x'", "sinks.s.uri: there is no such key; use url"),
        (HOOK + "topic = 't'", "sinks.s: give either a url or a topic"),
        (HOOK + "since = 'Tuesday'", 'sinks.s.since: it must be "now"'),
        (HOOK + "on = 'leave'", "sinks.s.on: .*'enter'"),
        (HOOK.replace("https", "hidden"), "sinks.s.url: it must be an http"),
        (HOOK.replace(SECRET, "hidden"), "sinks.s.secret: it must be whsec_"),
        (HOOK.replace(SECRET, "${NOT_SET}"), "sinks.s.secret: the variable NOT_SET is not set"),
        (HOOK.partition("secret")[0], "sinks.s: a url and a secret go together"),
        (HOOK.replace("sinks.s", 'sinks."-s"'), "sinks.-s: a name has up to 128"),
        (HOOK + "[queries.q]\nquery = 'x'\nwindow = '1'", "queries.q: window: '1' is no duration"),
        (HOOK + "[queries.q]\nquery = 'x'\nsinks = ['t']", "queries.q.sinks: .* no sink 't'"),
    ],
)
def test_an_error_names_its_key_and_quotes_no_secret(tmp_path, text, message):
    with pytest.raises(ServeError, match=message) as error:
        config_of(tmp_path, text)
    assert "hidden" not in str(error.value)
    assert SECRET not in str(error.value)


def test_a_query_that_is_refused_stops_the_start_before_the_folder_is_made(tmp_path):
    (path := tmp_path / "fyke.toml").write_text("version = 1\n[queries.q]\nquery = 'MATCH (a'")
    line = refusal("--port", 0, "--data", tmp_path / "data", "--config", path)
    assert f"{path}: queries.q: line 1, column" in line
    assert not (tmp_path / "data").exists()


def configured(tmp_path, **queries):
    """The data folder and flags of a server whose file has these definitions."""
    (path := tmp_path / "fyke.toml").write_text(tomli_w.dumps({"version": 1, "queries": queries}))
    return tmp_path / "data", "--config", str(path)


def test_a_configured_query_that_has_outgrown_its_budget_stays_suspended(tmp_path):
    hungry = {"query": "MATCH (a)-->(b)-->(c) RETURN DISTINCT a, b, c"}
    with serving(*configured(tmp_path, q=hungry), "--max-query-mib=1") as server:
        server.send(*(edge(a, b) for a in range(40) for b in range(40)))
        server.restart()
        assert "more than 1 MiB" in server.call("GET", "/v1/queries/q")["reason"]
    flags = configured(tmp_path, q=hungry, new=hungry)
    ended = run_command("serve", "--port", 0, "--max-query-mib=1", "--data", *flags)
    assert ended.returncode > 0
    assert "queries.new: the query needs more" in ended.stderr


def test_a_patch_of_a_configured_query_lasts_until_the_file_changes_its_definition(tmp_path):
    def least():
        return server.call("GET", "/v1/queries/q")["definition"]["params"]["least"]

    rule = {"query": "MATCH (a) WHERE a.n >= $least", "params": {"least": 1}}
    with serving(*configured(tmp_path, q=rule), "--snapshot-mib=0.001") as server:
        query_id = server.call("PATCH", "/v1/queries/q", {"params": {"least": 2}})["query_id"]
        server.restart()
        assert least() == 2
        assert "'q' keeps its patch" in server.output

        server.send({"node": "large", "props": {"text": "." * 2000}})
        eventually(lambda: server.status()["storage"]["snapshots"])
        configured(tmp_path, q=rule, other={"query": EDGES})
        server.restart()
        assert (least(), server.call("GET", "/v1/queries/q")["query_id"]) == (2, query_id)

        configured(tmp_path, q=rule | {"params": {"least": 3}})
        server.restart()
        assert least() == 3


def test_a_start_can_move_a_query_and_its_retention_to_another_type(tmp_path):
    for kind, retention in [("A", {"A": "30d", "B": "1d"}), ("B", {"A": "1d", "B": "30d"})]:
        rule = {"query": f"MATCH (a)-[:{kind}]->(b)", "window": "10d"}
        flags = [f"--retain={name}={span}" for name, span in retention.items()]
        with serving(*configured(tmp_path, q=rule), *flags) as server:
            assert server.status()["retention"] == retention
            assert server.call("GET", "/v1/queries/q")["definition"]["query"] == rule["query"]


def test_a_window_past_the_retention_stops_the_start_before_any_edge_is_deleted(tmp_path):
    text = "version = 1\n[queries.q]\nquery = 'MATCH (a)-->(b)'\nwindow = '1d'"
    (path := tmp_path / "fyke.toml").write_text(text)
    line = refusal("--port", 0, "--data", tmp_path / "data", "--config", path, "--retain", "1m")
    assert "queries.q: the window of 1d is longer than the retention of 1m" in line
    assert not (tmp_path / "data").exists()


def test_a_query_that_is_refused_for_a_limit_stops_the_start_before_the_retention(tmp_path):
    with serving(tmp_path / "data") as server:
        server.send(*(edge(ts, 0, ts=ts) for ts in (1, 10**6)))
    flags = configured(tmp_path, a={"query": EDGES}, b={"query": EDGES})
    shorter = "--retain=1s", "--confirm-retain=1s"
    ended = run_command("serve", "--port", 0, "--max-queries=1", *shorter, "--data", *flags)
    assert "queries.b: the server has its limit" in ended.stderr
    with serving(tmp_path / "data") as server:
        assert server.status()["edges"] == 2
