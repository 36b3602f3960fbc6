"""The list of problems: how they are counted, how they clear, and what bounds them."""

import threading

from fyke import Engine
from fyke.problems import MAX_KEYS, MAX_MESSAGE_CHARACTERS, Problem, ProblemCode, Problems

REJECTED, WAITING = ProblemCode.REJECTED_RECORDS, ProblemCode.SOURCE_WAITING


class Clock:
    seconds = 0.0

    def __call__(self) -> float:
        return self.seconds


def test_a_report_clears_an_hour_after_it_last_recurred():
    problems = Problems(now=(clock := Clock()))
    problems.report(REJECTED, "first", seq=1)
    clock.seconds = 3000
    problems.report(REJECTED, "second", count=2, seq=5)
    problems.report(REJECTED, "none at all", count=0)
    clock.seconds = 6599
    assert problems.current() == [Problem(REJECTED, 3, "second", 5)]
    clock.seconds = 6600
    problems.report(REJECTED, "anew", seq=9)
    assert problems.current() == [Problem(REJECTED, 1, "anew", 9)]
    clock.seconds = 10_200
    assert problems.current() == []


def test_a_condition_lasts_until_its_own_key_is_cleared():
    problems = Problems(now=(clock := Clock()))
    problems.hold(WAITING, "for a", key="a")
    problems.hold(WAITING, "for b", count=7, key="b")
    problems.hold(WAITING, "still for b", count=2, key="b")
    clock.seconds = 1e6
    problems.clear(WAITING, "a")
    problems.clear(REJECTED, "b")
    assert problems.current() == [Problem(WAITING, 2, "still for b", None)]


def test_keys_past_the_bound_are_counted_together():
    problems = Problems()
    for key in range(10 * MAX_KEYS):
        problems.report(REJECTED, "bad", key=key)
        problems.hold(WAITING, "waiting", key=key)
    current = problems.current()
    assert len(current) == 2 * (MAX_KEYS + 1)
    assert sum(each.count for each in current if each.code is REJECTED) == 10 * MAX_KEYS


def test_a_long_message_keeps_its_start_and_its_advice():
    problems = Problems()
    problems.report(REJECTED, f"the value \ud800{'x' * 10**6} is bad; mend it")
    (message,) = (each.message.encode().decode() for each in problems.current())
    assert len(message) < MAX_MESSAGE_CHARACTERS + 10
    assert message.startswith("the value")
    assert message.endswith("; mend it")


def test_reports_from_several_threads_all_count():
    problems = Problems()

    def report():
        for _ in range(2000):
            problems.report(REJECTED, "bad")

    threads = [threading.Thread(target=report) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert problems.current()[0].count == 8000


def test_an_engine_keeps_its_list_through_a_restore():
    saved, engine = Engine(), Engine()
    saved.apply([{"src": "a", "dst": "b"}, {"src": "b", "dst": "c"}])
    problems = engine.problems
    reader = saved.save()
    engine.restore(iter(lambda: b"" if reader.done else reader.read(), b""))
    problems.report(REJECTED, "bad")
    assert engine.problems.current() == [Problem(REJECTED, 1, "bad", 2)]
