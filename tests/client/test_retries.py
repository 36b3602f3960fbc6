import time
from email.utils import formatdate

import pytest

from fyke_client import NoAnswerError, RefusedError, UnreachableError
from fyke_client.address import Address
from fyke_client.retries import Retries

MEMBERS = ["http://127.0.0.1:1", "http://127.0.0.1:2"]  # Nothing here connects.


def retries(seconds=30, **options):
    return Retries(Address("127.0.0.1", ""), seconds, **options)


def refusal(status, code=None, retry_after=None):
    return RefusedError("no", status, {"code": code}, retry_after)


def test_pauses_grow_to_a_ceiling():
    attempts = retries()
    pauses = [attempts.pause_after(NoAnswerError()) for _ in range(12)]
    assert pauses[0] <= 0.1
    assert all(1 <= pause <= 2 for pause in pauses[5:])


def test_retry_after_may_be_a_date_or_nonsense():
    assert 18 < retries().pause_after(refusal(503, None, formatdate(time.time() + 20))) < 21
    assert retries().pause_after(refusal(503, None, "soon")) <= 0.1


@pytest.mark.parametrize(
    "error",
    [
        UnreachableError("never reached"),
        refusal(422, "invalid_event"),
        refusal(503, "time_limit"),
        refusal(429, "too_many_graphs", "5"),
        refusal(404, "unknown_graph"),
        refusal(429, "overloaded", "31"),
        refusal(0, "query_dropped"),
    ],
)
def test_what_waiting_cannot_mend_fails_at_once(error):
    with pytest.raises(type(error)):
        retries().pause_after(error)


def test_what_must_not_happen_twice_is_repeated_only_if_nothing_was_done():
    attempts = retries(repeatable=False)
    assert attempts.pause_after(refusal(503, "not_ready")) > 0
    assert attempts.pause_after(UnreachableError()) > 0
    with pytest.raises(RefusedError):
        attempts.pause_after(refusal(503, "stopped"))


def test_events_that_may_have_been_applied_are_never_reported_as_not_sent():
    attempts = retries(0.01, key="k")
    attempts.pause_after(NoAnswerError("lost"))
    time.sleep(0.02)
    with pytest.raises(NoAnswerError, match="lost; and then: down") as failure:
        attempts.pause_after(UnreachableError("down"))
    assert failure.value.key == "k"


def test_without_a_broker_only_events_and_what_else_may_happen_twice_are_repeated():
    error = refusal(503, "broker_unreachable", "5")
    attempts = retries(key="k")
    assert attempts.pause_after(error) > 5
    with pytest.raises(NoAnswerError):  # The first attempt may have applied them.
        attempts.pause_after(refusal(403, "read_only"))
    with pytest.raises(RefusedError):
        Retries(Address(MEMBERS, ""), 30, repeatable=False).pause_after(error)


def test_a_pause_comes_after_each_round_of_the_members_or_when_one_asks_for_it():
    attempts = Retries(Address(MEMBERS, ""), 30)
    errors = [*[refusal(503, "not_ready", "1")] * 4, refusal(429, "overloaded", "1")]
    steps = [(attempts.pause_after(error) > 0, MEMBERS.index(attempts.url)) for error in errors]
    assert steps == [(False, 1), (True, 0), (False, 1), (True, 0), (True, 0)]
