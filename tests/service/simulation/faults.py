"""A disk that fails, and a process that dies, at writes which a seed chooses."""

import errno
import sqlite3
from collections import Counter
from contextlib import contextmanager

from fyke_server.storage import snapshots
from fyke_server.storage.database import Database


class Crash(BaseException):
    """No handler of the server's catches it, as none would run after `kill -9`."""


class Faults:
    def __init__(self, rng, monkeypatch):
        self.rng, self.count = rng, Counter()
        self.crash_rate, self.failure_rate = rng.choice([0.01, 0.04]), rng.choice([0, 0.05, 0.25])
        self.is_dead = False
        transaction, encode, put_in_place = (
            Database.transaction,
            snapshots.encode,
            snapshots.put_in_place,
        )

        @contextmanager
        def faulty_transaction(db):
            with transaction(db):
                db_is_full = sqlite3.OperationalError("database or disk is full")
                yield
                self.strike("before a commit", db_is_full)
            self.strike("after a commit")

        def faulty_encode(frames):
            for piece in encode(frames):
                if self.rng.random() < 0.2:
                    self.strike("inside a snapshot", OSError(errno.ENOSPC, "No space left"))
                yield piece

        def faulty_put_in_place(draft, path):
            self.strike("before a snapshot's renaming", OSError(errno.EIO, "I/O error"))
            put_in_place(draft, path)
            self.strike("after a snapshot's renaming")

        monkeypatch.setattr(Database, "transaction", faulty_transaction)
        monkeypatch.setattr(snapshots, "encode", faulty_encode)
        monkeypatch.setattr(snapshots, "put_in_place", faulty_put_in_place)
        monkeypatch.setattr("os.fsync", lambda descriptor: None)

    def strike(self, place, failure=None):
        draw = self.rng.random()
        if draw < self.crash_rate:
            self.count[f"crash {place}"] += 1
            self.is_dead = True
            raise Crash
        if failure and draw < self.crash_rate + self.failure_rate:
            self.count[f"failure {place}"] += 1
            raise failure

    def heal(self):
        self.crash_rate = self.failure_rate = 0
