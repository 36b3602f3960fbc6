"""Who an outage reaches, and which service has gone quiet.

Customers use services, which call others, and both links keep changing. When a service goes down,
support wants each customer who depends on it, however indirectly. Each service also reports to a
monitor once a minute, and five minutes of silence is an alert of its own.
"""

from collections import defaultdict

from examples.jobs.streams import MINUTE, SHORTEST, START, Draws, Stream

IMPACT = """
MATCH (customer:Customer)-/ :USES :CALLS* /->(service:Service {status: 'down'})
RETURN customer, service
"""
SILENCE = """
MATCH (service:Service)
WHERE NOT EXISTS { (service)-[:HEARTBEAT]->(:Monitor) }
RETURN service
"""
QUERIES = {
    "impact": {"query": IMPACT, "key": ["customer", "service"]},
    "silence": {"query": SILENCE, "window": {"HEARTBEAT": "5m"}, "key": ["service"]},
}
MINUTES = 100
SPAN = MINUTES * MINUTE
MISSED_BEATS = {"silent": 6, "late": 3}


def generate(length: int, seed: int = 0) -> Stream:
    length = max(length, SHORTEST)
    draws, stream = Draws(seed), Stream()
    services, customers = length // 200, length // 20
    cast = draws.cast(services)
    gaps = {next(cast): plot for plot in draws.plots(length, SPAN, list(MISSED_BEATS))}
    stream.node(START, "monitor", "Monitor")
    for rank in range(services):
        add_heartbeats(stream, f"service{rank}", draws.randrange(MINUTE), gaps.get(rank))
    for rank in range(customers):
        stream.node(START, f"customer{rank}", "Customer")
    plots = list(draws.plots(length, SPAN, ["down", "down", "degraded"]))
    for rank, (ts, status) in zip(draws.sample(range(services), len(plots)), plots, strict=True):
        for at, value in ((ts, status), (ts + MINUTE, "up")):
            update = {"op": "update", "node": f"service{rank}", "props": {"status": value}}
            stream.events.append(update | {"ts": at})
    add_links(stream, draws, length, services, customers)
    stream.sort()
    stream.cases += reached_customers(stream.events)
    return stream


def add_heartbeats(stream: Stream, service: str, phase: int, gap: tuple[int, str] | None) -> None:
    # Only the last beat matters. The first brings the label, lest the service be silent from birth.
    beat = {"op": "replace", "src": service, "type": "HEARTBEAT", "dst": "monitor"}
    stream.events.append(beat | {"ts": START, "src_labels": ["Service"]})
    for ts in range(START + phase, START + SPAN, MINUTE):
        if not (gap and gap[0] <= ts < gap[0] + MISSED_BEATS[gap[1]] * MINUTE):
            stream.events.append(beat | {"ts": ts})
    if gap and gap[1] == "silent":
        stream.cases.append(("silence", service))


def add_links(stream: Stream, draws: Draws, length: int, services: int, customers: int) -> None:
    """Fill the stream with links that come and go. Services call those of lower rank."""
    links: dict[str, list[dict]] = {"CALLS": [], "USES": []}

    def link(ts: int, kind: str) -> None:
        if kind == "CALLS":
            caller = draws.randrange(1, services)
            src, dst = f"service{caller}", draws.skewed(caller)
        else:
            src, dst = f"customer{draws.skewed(customers)}", services - 1 - draws.skewed(services)
        links[kind].append({"op": "replace", "src": src, "type": kind, "dst": f"service{dst}"})
        stream.events.append(links[kind][-1] | {"ts": ts})

    for kind in ["CALLS"] * 2 * services + ["USES"] * 2 * customers:
        link(START, kind)
    for ts in draws.times(length - len(stream.events), SPAN):
        kind = "CALLS" if draws.random() < 0.02 else "USES"
        if draws.random() < 0.5 or not (of_kind := links[kind]):
            link(ts, kind)
        else:
            at = draws.randrange(len(of_kind))
            of_kind[at], of_kind[-1] = of_kind[-1], of_kind[at]
            stream.events.append(of_kind.pop() | {"op": "delete", "ts": ts})


def reached_customers(events: list[dict]) -> list[tuple[str, str, str]]:
    """Whom the planted outages reach, as they begin and as the links change while they last."""
    dependents: dict[str, set[str]] = defaultdict(set)
    needs: dict[str, set[str]] = defaultdict(set)
    outages: dict[str, set[str]] = {}  # The services and customers that each reaches.
    cases = []

    def spread(service: str) -> None:
        hit, queue = {service}, [service]
        for node in queue:
            queue += dependents[node] - hit
            hit |= dependents[node]
        fresh = sorted(hit - outages.get(service, set()))
        cases.extend(("impact", node, service) for node in fresh if node.startswith("customer"))
        outages[service] = hit

    for event in events:
        if event.get("op") == "update":
            outages.pop(event["node"], None)
            if event["props"]["status"] == "down":
                spread(event["node"])
        elif event.get("type") in ("USES", "CALLS"):
            src, dst = event["src"], event["dst"]
            change = set.discard if event.get("op") == "delete" else set.add
            change(dependents[dst], src)
            change(needs[src], dst)
            for service in [service for service, hit in outages.items() if dst in hit]:
                if event["type"] == "CALLS":
                    spread(service)
                elif needs[src].isdisjoint(outages[service]):
                    outages[service].discard(src)
                elif src not in outages[service]:
                    outages[service].add(src)
                    cases.append(("impact", src, service))
    return cases
