import pytest

from tests.cli.commands import failure


@pytest.mark.parametrize("form", ["changes", "summary"])
def test_a_run_fails_when_a_query_is_suspended_since_its_answer_would_be_short(tmp_path, form):
    chain = tmp_path / "chain.txt"
    chain.write_text("".join(f"{node} {node + 1}\n" for node in range(40)))
    arguments = "--query", "MATCH (a)-/ -+ /->(b)", "--events", chain, "--output", form
    message = failure("run", *arguments, "--max-path-marks", "100")
    assert "the query 'q1' is suspended: the path needs more than 100 marks" in message
