"""The stored keys of a route, against a set of the keys that hold."""

import json
import os
import random

import pytest

from fyke.rows.row_filter import RowFilter
from fyke_server.graph import alert_keys
from fyke_server.graph.alert_keys import StoredKeys

NAMES = ["plain", 'a "quote", and\na line', "é" * 9, 7, [1, "],"]]


@pytest.mark.parametrize("seed", range(int(os.environ.get("FYKE_TEST_SEEDS", "4"))))
def test_the_pages_hold_the_keys_that_have_rows_and_stay_small(seed, monkeypatch):
    def stored_again():
        return StoredKeys("q", "sink", {page.number: content for page, content in disk.items()})

    def decoded(keys):
        return {json.dumps(json.loads(b"[%b]" % key[:-1])) for key in keys}

    monkeypatch.setattr(alert_keys, "_PAGE_BYTES", 50)
    monkeypatch.setattr(alert_keys, "_SLACK_BYTES", 200)
    rng, rows, disk = random.Random(seed), [], {}
    keys, stored = RowFilter([], [0, 1]), stored_again()
    keys.journal(restart=True)
    for seq in range(1, 400):
        row = {"a": rng.choice(NAMES), "b": rng.choice(NAMES), "c": rng.randrange(2)}
        change = {"seq": seq, "diff": -1 if row in rows else 1, "row": row}
        rows.remove(row) if row in rows else rows.append(row)
        keys.changes(json.dumps(change, separators=(",", ":")).encode() + b",")
        written = disk | stored.extend(keys.journal(), keys)
        disk = {page: content for page, content in written.items() if content is not None}
        if rng.random() < 0.05:
            stored = stored_again()

        both = stored_again().holding(["a", "b"], ["a", "b"])
        assert decoded(both) == {json.dumps([row["a"], row["b"]]) for row in rows}
        second = stored_again().holding(["a", "b"], ["b"])
        assert decoded(second) == {json.dumps([row["b"]]) for row in rows}
        assert sum(map(len, disk.values())) < 3000  # The whole journal has over 8,000 bytes.
