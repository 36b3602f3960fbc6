"""Someone your circle has just found.

At least three people whom you follow have followed someone in the last hour, and you have not.
A window applies to a whole edge type, so each follow is sent twice: as FOLLOWS, which counts for
ever, and then as JUST_FOLLOWED, which the query sees for an hour.
"""

from collections import defaultdict, deque

from examples.jobs.streams import DAY, HOUR, MINUTE, SHORTEST, START, Draws, Stream

SUGGESTIONS = """
MATCH (you:Person)-[:FOLLOWS]->(friend:Person)-[:JUST_FOLLOWED]->(pick:Person)
WHERE you <> pick
WITH you, pick, count(DISTINCT friend) AS friends
WHERE friends >= $friends AND NOT EXISTS { (you)-[:FOLLOWS]->(pick) }
RETURN you, pick, friends
"""
QUERIES = {
    "suggestions": {
        "query": SUGGESTIONS,
        "params": {"friends": 3},
        "window": {"JUST_FOLLOWED": "1h"},
        "key": ["you", "pick"],
    }
}
SPAN = 2 * DAY
Follow = tuple[int, str, str]  # When, who and whom.


def generate(length: int, seed: int = 0) -> Stream:
    length = max(length, SHORTEST)
    draws, stream, size = Draws(seed), Stream(), length // 20
    people = [f"person{rank}" for rank in range(size)]
    planted: list[Follow] = []
    cast = draws.cast(size)
    for ts, kind in draws.plots(length, SPAN, ["case", "case", "few", "slow", "known"]):
        you, pick = f"person{len(people)}", f"person{len(people) + 1}"
        people += [you, pick]
        friends = [people[next(cast)] for _ in range(2 if kind == "few" else 3)]
        gap = 31 * MINUTE if kind == "slow" else 20 * MINUTE
        planted += [(ts - 4 * HOUR, you, whom) for whom in friends + [pick] * (kind == "known")]
        planted += [(ts + gap * number, who, pick) for number, who in enumerate(friends)]
        if kind == "case":
            stream.cases.append(("suggestions", you, pick))
    for person in people:
        stream.node(START, person, "Person")
    # Those who follow most are not the most followed, so the two have rankings of their own.
    keen, network = draws.sample(people[:size], size), Network()
    slots = [(ts, "", "") for ts in draws.times((length - len(people)) // 2 - len(planted), SPAN)]
    for ts, who, whom in sorted(slots + planted):
        network.forget(ts - HOUR)
        while not who:
            who, whom = keen[draws.skewed(size)], people[draws.skewed(size, 3)]
            if who == whom or whom in network.follows[who] or network.suggests(who, whom):
                who = ""
        network.add((ts, who, whom))
        for kind in ("FOLLOWS", "JUST_FOLLOWED"):
            stream.events.append({"src": who, "type": kind, "dst": whom, "ts": ts})
    return stream


class Network:
    """The follows so far, so that one which would make a case by chance can be drawn again."""

    def __init__(self) -> None:
        self.follows: dict[str, set[str]] = defaultdict(set)
        self.followers: dict[str, set[str]] = defaultdict(set)
        self.new_follows: dict[str, set[str]] = defaultdict(set)
        self.new_followers: dict[str, set[str]] = defaultdict(set)
        self.recent: deque[Follow] = deque()

    def add(self, follow: Follow) -> None:
        _, who, whom = follow
        self.recent.append(follow)
        self.follows[who].add(whom)
        self.followers[whom].add(who)
        self.new_follows[who].add(whom)
        self.new_followers[whom].add(who)

    def forget(self, until: int) -> None:
        while self.recent and self.recent[0][0] <= until:
            _, who, whom = self.recent.popleft()
            self.new_follows[who].discard(whom)
            self.new_followers[whom].discard(who)

    def suggests(self, who: str, whom: str) -> bool:
        pairs = [(who, pick) for pick in self.new_follows[whom]]
        if len(self.new_followers[whom]) >= 2:
            pairs += [(you, whom) for you in self.followers[who]]
        return any(
            len(self.follows[you] & self.new_followers[pick]) >= 2
            for you, pick in pairs
            if you != pick and pick not in self.follows[you]
        )
