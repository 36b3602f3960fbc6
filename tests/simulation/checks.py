"""Compare all that the clients and the webhooks have been told with the model."""

from collections import Counter, defaultdict

from fyke_server.errors import Code
from tests.simulation.model import ALERTS, CHANGES, Model, text
from tests.simulation.sink_model import SinkModel


def check(world, final):
    """`final` is what a server has once all is quiet."""
    acknowledged = [pair for writer in world.writers for pair in writer.acknowledged]
    model = Model(acknowledged, world.operator.versions, final.seq)
    suspensions = world.environment.suspensions
    edges = model.graphs[-1].edges.values()
    rows = (
        {"a": edge["src"], "b": edge["dst"], "ts": edge["ts"], **edge["props"]} for edge in edges
    )
    assert final.edges == Counter(map(text, rows)), "the graph"
    assert final.offsets == {w.partition: w.offset for w in world.writers if w.offset}, (
        "the offsets"
    )
    for name, versions in model.versions.items():
        rule = versions[-1].rule
        assert final.results[name] == (rule and model.rows(rule, final.seq)), f"results of {name}"
    for subscriber in world.subscribers:
        for subscription in subscriber.subscriptions:
            _check_subscription(subscription, model, suspensions)
    changes, alerts = world.receivers[CHANGES], world.receivers[ALERTS]
    for receiver in (changes, alerts):
        assert receiver.offered.keys() == receiver.taken.keys(), "a refused record has been lost"
    for name in model.versions:
        # A parked alert is taken late, so alerts are in order only by their first attempts.
        streams = (
            _netted(record for record in records.values() if record["query"] == name)
            for records in (changes.taken, alerts.offered)
        )
        SinkModel(model, name, suspensions, *streams).check()


def _netted(records):
    """Join the two records of a row that one step retracts both by expiry and by its event."""
    found, halves = [], {}
    for record in records:
        place = record["query_id"], record.get("seq"), text(record.get("row"))
        if record["type"] == "change" and record["diff"] < 0:
            if other := halves.pop((place, "expired" not in record), None):
                other["diff"] += record["diff"]
                continue
            halves[place, "expired" in record] = record = dict(record)
        found.append(record)
    return found


def _check_subscription(subscription, model, suspensions):
    name, query_id, first = subscription.name, subscription.query_id, subscription.seq
    through = subscription.cursor.after
    rows = model.rows(model.rule(name, query_id, first), first)
    assert subscription.rows == rows, f"the snapshot of {name} at {first}"
    seqs = [change["seq"] for change in subscription.changes]
    assert seqs == sorted(seqs), "a subscriber's changes are out of order"
    found = defaultdict(Counter)
    for change in subscription.changes:
        found[change["seq"]][text(change["row"])] += change["diff"]
    steps = range(first + 1, through + 1)
    expected = {seq: changes for seq in steps if (changes := model.changes(name, query_id, seq))}
    assert found == expected, f"the changes of {name} after {first}"
    match subscription.ending:
        case None:
            assert through == model.last_seq, "a subscriber has not caught up"
            assert query_id == model.versions[name][-1].query_id, "a subscriber was told nothing"
        case Code.QUERY_REPLACED | Code.QUERY_DROPPED:
            assert query_id != model.versions[name][-1].query_id, "a subscriber was sent away"
        case _:  # The history has room for all changes, so only a suspension can end a cursor.
            stops = [seq for suspended, seq in suspensions if suspended == name]
            assert any(seq is None or seq >= first for seq in stops), f"{name} at {through} ended"
