"""New parameters for a standing query."""

import pytest

from fyke import Engine, QueryError, QueryLimitError
from tests.engine.standing import changed, edge, standing


def test_new_parameters_are_one_step_that_reports_only_the_difference():
    query = "MATCH (a)-->(b) WITH b, count(a) AS n WHERE n >= $least RETURN b"
    engine = standing(query, *map(edge, ["ax", "bx", "cx", "ay", "by", "az"]), params={"least": 3})
    assert [(c.seq, c.diff, c.row) for c in engine.set_params("q", {"least": 2})] == [
        (7, 1, {"b": "y"})
    ]
    assert changed(engine, edge("bz")) == [(1, "z")]
    assert (engine.describe("q").added, engine.describe("q").definition.params) == (3, {"least": 2})
    with pytest.raises(QueryError, match="no parameter 'most'; it has least"):
        engine.set_params("q", {"most": 2})


def test_new_parameters_that_change_too_many_rows_are_refused_and_take_no_step():
    engine = Engine(max_step_rows=3)
    engine.register("q", "MATCH ()-[t]->() WHERE t.x > $least RETURN t.x", params={"least": 9})
    engine.apply(edge((n, n), x=n) for n in range(9))
    with pytest.raises(QueryLimitError, match="more than 3 rows would change"):
        engine.set_params("q", {"least": 0})
    assert (engine.seq, engine.count("q")) == (9, 0)
