"""Messages of several writers, cut up and interleaved, against a list of the whole ones."""

import random

import msgspec
import pytest

from fyke_server.config.settings import Settings
from fyke_server.errors import ServeError
from fyke_server.hosts.cluster import framing
from fyke_server.hosts.cluster.progress import GraphProgress
from fyke_server.hosts.cluster.registry import Graph, Identity, Registry
from fyke_server.ingest.records import Records


def records(log, start, stop):
    keys, values, times = zip(*log[start:stop], strict=True)
    return Records("", range(start, start + len(keys)), values, "log", keys, times)


def joined(log, rng, start=0, after=0):
    reassembler, found = framing.Reassembler(after), []
    while start < len(log):
        stop = start + rng.randint(1, 5)
        found, start = found + reassembler.add(records(log, start, stop)), stop
    return found


@pytest.mark.parametrize("seed", range(20))
def test_a_message_counts_at_its_last_part_from_wherever_a_reader_resumes(seed):
    rng, log, writing, whole = random.Random(seed), [], [], []
    for _ in range(120):
        if len(writing) < 3:
            content = rng.randbytes(rng.randint(1, 14))
            writing.append((content, framing.split(content, 4)))
        content, left = writing.pop(rng.randrange(len(writing)))
        log.append((*left.pop(0), 0))
        if not left:
            whole.append((content, len(log)))
        elif rng.random() > 0.1:  # Or its writer has died.
            writing.append((content, left))
    messages = joined(log, rng)
    assert [(each.content, each.end) for each in messages] == whole
    for at, last in enumerate(messages):
        assert joined(log, rng, last.resume, last.end) == messages[at + 1 :]


def test_a_dead_writer_does_not_keep_the_log_from_being_trimmed():
    first, late = framing.split(b"ab", 1)
    log = [
        (*first, 0),
        (*framing.split(b"c", 1)[0], 1),
        (*framing.split(b"d", 1)[0], 10**6),
        (*late, 10**6),
    ]
    found = framing.Reassembler().add(records(log, 0, 4))
    assert [(each.content, each.resume) for each in found] == [(b"c", 0), (b"d", 3)]


def test_a_stranger_s_record_is_named():
    with pytest.raises(ServeError, match="offset 0 of the topic 'log'"):
        framing.Reassembler().add(records([(None, b"{}", 0)], 0, 1))


@pytest.mark.parametrize("shards", [1, 2, 6, 12, 100])
def test_new_graphs_spread_over_any_run_of_shards_and_use_each_once(shards):
    settings = Settings(shards=shards)
    claims = [Graph(f"g{number}", 1) for number in range(shards)]
    graphs = Registry(None, settings, None).apply([Identity.new(settings), *claims]).graphs
    taken = [graphs[claim.name].first for claim in claims]
    assert sorted(taken) == list(range(shards))
    for count in range(1, min(shards, 12) + 1):
        assert abs(sum(2 * shard < shards for shard in taken[:count]) - count / 2) <= 1.5


def test_progress_that_names_no_member_is_read_whole():
    released = bytes([0x92, 7, 5])  # The offset and the last step, as commit 559339c wrote them.
    assert msgspec.msgpack.decode(released, type=GraphProgress) == GraphProgress(
        offset=7, changed=5
    )
