"""Those who follow the server from outside, and live through its crashes."""

import json
from collections import defaultdict

from fyke_server.api.frames import array
from fyke_server.errors import Code, RequestError
from fyke_server.storage.backlog import Place
from fyke_server.storage.history import Cursor
from tests.service.samples import bag, net


class Subscriber:
    def __init__(self, name, query_id, after):
        self.name, self.query_id, self.after = name, query_id, after
        self.cursor, self.changes = Cursor(after), []

    def reconnect(self):
        self.cursor = Cursor(self.cursor.after)
        self.changes = [change for change in self.changes if change["seq"] <= self.cursor.after]

    def read(self, state, page_bytes):
        """Take a page, and say whether there may be more."""
        try:
            page = state.history.read(state.history.feed(self.name), self.cursor, page_bytes)
        except RequestError as error:
            code, suspension = error.code, state.queries[self.name].suspension
        else:
            self.changes += json.loads(b"".join(array(page.parts)))
            self.cursor = page.cursor
            return page.more
        assert code is Code.QUERY_SUSPENDED
        assert self.cursor.after >= suspension.through
        return False

    def check(self, model):
        self.reconnect()
        assert net(self.changes) == model.changes(self.query_id, self.after, self.cursor.after)


class Receiver:
    """A sink's far end, which drops what it has seen by its id. That must be the same record."""

    def __init__(self, sink):
        self.sink, self._seen = sink, {}

    def take(self, outbox, count):
        """Return the place to acknowledge, if there was anything."""
        place = reached = outbox.place(self.sink)
        for parcel in outbox.batches(self.sink, place.position):
            lines = parcel.lines.splitlines()
            for number in range(reached.sent, len(lines)):
                if (count := count - 1) < 0:
                    return Place(parcel.position, number)
                assert self._seen.setdefault((parcel.id, number), lines[number]) == lines[number]
            reached = Place(parcel.position + 1)
        return reached if reached != place else None

    def by_query(self):
        found = defaultdict(list)
        for record in map(json.loads, self._seen.values()):
            found[record["query_id"]].append(record)
        return found


def check_everything(records, model, life):
    """A sink's records of one query: the rows of some step, every later change, and its end."""
    kinds = [record["type"] for record in records]
    assert kinds == sorted(kinds, key=["snapshot", "change", "ended"].index)
    assert [record["seq"] for record in records] == sorted(record["seq"] for record in records)
    ends = [(record["reason"], record["seq"]) for record in records if record["type"] == "ended"]
    assert ends == ([life.end] if life.end else [])
    first = [record for record in records if record["type"] == "snapshot"]
    changes = net(record for record in records if record["type"] == "change")
    assert any(
        bag(record["row"] for record in first) == model.rows(life.query_id, start)
        and {record["seq"] for record in first} <= {start}
        and changes == model.changes(life.query_id, start, life.through(model))
        for start in life.starts
    )


def check_entering(records, model, life):
    assert {record["type"] for record in records} <= {"change"}
    through = life.through(model)
    assert net(records) in [model.entering(life.query_id, start, through) for start in life.starts]
