"""Which edges come late or out of order for a window, straight from the manual's words."""

from collections import Counter

SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000


def problems_of(events, spans):
    """Counts by code. Each event is a tick or a new edge; `spans` has the types that are seen."""
    counts, clock, earlier, untimed = Counter(), None, [], 0
    for event in events:
        ts = event.get("ts")
        if ts is not None:
            clock = ts if clock is None else max(clock, ts)
        if (span := spans.get(event.get("type"))) is None:
            continue
        if ts is None:
            untimed += 1
            continue
        allowed = min(span // 20, HOUR)
        trails_an_edge = any(other - ts > max(allowed, 5 * SECOND) for other in earlier)
        if clock - ts >= span:
            counts["late_for_window"] += 1
        elif trails_an_edge or clock - ts > max(allowed, MINUTE):
            counts["out_of_order"] += 1
        earlier.append(ts)
    if untimed and not earlier:
        counts["window_without_times"] = untimed
    return dict(counts)
