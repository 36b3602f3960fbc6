import pytest

from fyke import Definition, EventBatch
from fyke_server.config.file import read_config
from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.hosts.startup import configure, loaded
from fyke_server.storage.ledger import Delivery
from tests.service.samples import edge
from tests.support.forked import refusal
from tests.support.receiver import SECRET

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


def test_a_configured_query_that_has_outgrown_its_budget_stays_suspended(tmp_path):
    queries = {"q": Definition(query="MATCH (a)-->(b)-->(c) RETURN DISTINCT a, b, c")}
    settings = Settings(data=tmp_path, max_query_mib=1)
    clique = EventBatch.from_objects(edge(a, b) for a in range(40) for b in range(40))
    for _ in range(2):
        configure(state := loaded(settings), queries, {})
        state.deliver([Delivery(clique)])
        state.log.close()
        assert "more than 1 MiB" in state.queries.describe("q").info.reason
    with pytest.raises(ServeError, match=r"queries\.new: the query needs more"):
        configure(state := loaded(settings), queries | {"new": queries["q"]}, {})
    state.log.close()


def test_a_start_can_move_a_query_and_its_retention_to_another_type(tmp_path):
    for kind, retention in [("A", {"A": "30d", "B": "1d"}), ("B", {"A": "1d", "B": "30d"})]:
        queries = {"q": Definition(query=f"MATCH (a)-[:{kind}]->(b)", window="10d")}
        configure(state := loaded(Settings(data=tmp_path)), queries, retention)
        state.log.close()
        assert (state.engine.retention, state.queries["q"].definition) == (retention, queries["q"])


def test_a_window_past_the_retention_stops_the_start_before_any_edge_is_deleted(tmp_path):
    text = "version = 1\n[queries.q]\nquery = 'MATCH (a)-->(b)'\nwindow = '1d'"
    (path := tmp_path / "fyke.toml").write_text(text)
    line = refusal("--port", 0, "--data", tmp_path / "data", "--config", path, "--retain", "1m")
    assert "queries.q: the window of 1d is longer than the retention of 1m" in line
    assert not (tmp_path / "data").exists()


def test_a_query_that_is_refused_for_a_limit_stops_the_start_before_the_retention(tmp_path):
    state = loaded(Settings(data=tmp_path, max_queries=1))
    state.deliver([Delivery(EventBatch.from_objects(edge(ts, 0, ts=ts) for ts in (1, 10**6)))])
    with pytest.raises(ServeError, match=r"queries\.b: the server has its limit"):
        configure(state, dict.fromkeys("ab", Definition(query="MATCH (a)-->(b)")), {"*": "1s"})
    state.log.close()
    assert state.engine.statistics().edges == 2
