"""The tables of the part `peers`. A speed-up is the peer's time over fyke's."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from statistics import geometric_mean

from benchmarks.subgraph.markdown import mib, paragraph, table
from benchmarks.subgraph.peers import MOST_ROWS_BUILT
from benchmarks.subgraph.programs import OUTRUN, SYMBI


@dataclass
class Race:
    """One query's results, with those of its workload."""

    workload: str
    updates: int
    store: float
    query: str
    matches: int
    auto: float
    rows: float | None
    dcs: float
    dcs_bytes: int
    peers: dict[str, dict]

    @property
    def name(self) -> str:
        return f"{self.workload} {self.query}"

    @property
    def group(self) -> str:
        return self.name.rsplit("-", 1)[0]

    @property
    def times(self) -> dict[str, float]:
        return {peer: run["seconds"] for peer, run in self.peers.items() if "seconds" in run}

    @property
    def fastest(self) -> str:
        return min(self.times, key=self.times.get)

    @property
    def best(self) -> float:
        return self.times[self.fastest]

    @property
    def speed_up(self) -> float:
        return self.best / self.auto

    @property
    def beyond_store(self) -> float:
        """fyke's time less the store's, as a multiple of the fastest peer's."""
        return max(self.auto - self.store, 0) / self.best


def races_of(workloads: list[dict]) -> list[Race]:
    return [
        Race(workload["workload"], workload["updates"], workload["store"], **query)
        for workload in workloads
        for query in workload["queries"]
    ]


def blocks(workloads: list[dict]) -> dict[str, str]:
    races = races_of(workloads)
    timed = [race for race in races if race.times]
    return {
        "peers": _by_class(timed),
        "losses": _losses(timed),
        "left-out": _left_out(races),
        "together": _together(workloads, timed),
        "symbi": _symbi([race for race in races if SYMBI.name in race.times]),
        "rows": _rows([race for race in races if race.rows]),
        "queries": _every_query(races),
    }


def _grouped(races: list[Race], by: str = "group") -> list[tuple[str, list[Race]]]:
    groups = defaultdict(list)
    for race in races:
        groups[getattr(race, by)].append(race)
    return [*groups.items(), (f"**all {len(races)}**", races)] if races else []


def _by_class(races: list[Race]) -> str:
    header = ["Geometric mean", "fyke, s", "Fastest peer, s", "Speed-up", "The store's share"]
    rows = (
        [
            name,
            f"{geometric_mean(race.auto for race in group):.3f}",
            f"{geometric_mean(race.best for race in group):.3f}",
            f"{geometric_mean(race.speed_up for race in group):.2f}",
            f"{geometric_mean(min(race.store / race.auto, 1) for race in group):.0%}",
        ]
        for name, group in _grouped(races)
    )
    return table(header, rows)


def _losses(races: list[Race]) -> str:
    if not races:
        return "No peer finished a query."
    lost = sorted((race for race in races if race.speed_up < 1), key=lambda race: race.speed_up)
    worst = max(races, key=lambda race: race.beyond_store)
    text = paragraph(
        f"fyke is slower than the fastest peer on {len(lost) or 'none'} of the {len(races)} "
        f"queries. Less the store's time, its worst is `{worst.name}`, where it takes "
        f"{worst.beyond_store:.2f} times as long as {worst.fastest}."
    )
    header = ["Query", "Fastest peer", "Times as long", "Less the store's time"]
    rows = (
        [race.name, race.fastest, f"{1 / race.speed_up:.2f}", f"{race.beyond_store:.2f}"]
        for race in lost
    )
    return f"{text}\n\n{table(header, rows, words=2)}" if lost else text


def _left_out(races: list[Race]) -> str:
    wins = Counter(race.fastest for race in races if race.times)
    rows, notes = [], []
    for peer in dict.fromkeys(peer for race in races for peer in race.peers):
        faults = defaultdict(list)
        for race in races:
            if peer in race.peers:
                faults[race.peers[peer].get("fault")].append(race.name)
        right, outrun = len(faults.pop(None, [])), len(faults.pop(OUTRUN, []))
        rows.append([peer, right, wins[peer], outrun, sum(map(len, faults.values()))])
        notes += [f"{peer} {fault} on {', '.join(names)}." for fault, names in faults.items()]
    header = ["Peer", "Finished, with the count", "Fastest on", "Stopped as slower", "Left out"]
    return "\n\n".join([table(header, rows), *map(paragraph, notes)])


def _together(workloads: list[dict], races: list[Race]) -> str:
    times = {
        workload["workload"]: (
            workload["store"],
            workload["together"],
            sum(race.best for race in races if race.workload == workload["workload"]),
        )
        for workload in workloads
    }
    times["**all**"] = tuple(map(sum, zip(*times.values(), strict=True)))
    header = [
        "Workload",
        "The store alone, s",
        "Together, s",
        "Sum of fastest peers, s",
        "Speed-up",
    ]
    rows = (
        [name, f"{store:.3f}", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"]
        for name, (store, ours, theirs) in times.items()
    )
    return table(header, rows)


def _symbi(races: list[Race]) -> str:
    header = ["Workload", "`dcs`, s", "SymBi, s", "Speed-up", "Largest index, MiB"]
    header += ["SymBi's largest peak, MiB", "Index over peak, at worst"]
    rows = []
    for name, group in _grouped(races, by="workload"):
        ours = geometric_mean(race.dcs for race in group)
        theirs = geometric_mean(race.times[SYMBI.name] for race in group)
        sizes = [(race.dcs_bytes, race.peers[SYMBI.name]["peak_bytes"]) for race in group]
        largest = (mib(max(column)) for column in zip(*sizes, strict=True))
        worst = max(index / peak for index, peak in sizes)
        rows.append(
            [name, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.2f}", *largest, f"{worst:.2f}"]
        )
    return table(header, rows)


def _rows(races: list[Race]) -> str:
    header = ["Workload", "Queries", "Updates/s, counting", "Updates/s, rows built", "Rows/s"]
    rows = (
        [
            name,
            len(group),
            f"{round(geometric_mean(race.updates / race.auto for race in group), -3):,.0f}",
            f"{round(geometric_mean(race.updates / race.rows for race in group), -3):,.0f}",
            f"{round(max(race.matches / race.rows for race in group), -3):,.0f}",
        ]
        for name, group in _grouped(races, by="workload")
    )
    note = paragraph(
        f"Rows are built only for the queries with at most {MOST_ROWS_BUILT:,} matches. Updates "
        "a second are geometric means, and rows a second are those of the best query."
    )
    return f"{table(header, rows)}\n\n{note}"


def _every_query(races: list[Race]) -> str:
    peers = list(dict.fromkeys(peer for race in races for peer in race.peers))

    def cell(run: dict) -> str:
        return f"{run['seconds']:.3f}" if "seconds" in run else run.get("fault", "")

    rows = (
        [
            race.name,
            f"{race.matches:,}",
            f"{race.speed_up:.2f}" if race.times else "",
            *(f"{seconds:.3f}" if seconds else "" for seconds in (race.auto, race.dcs, race.rows)),
            *(cell(race.peers.get(peer, {})) for peer in peers),
        ]
        for race in races
    )
    header = ["Query", "Matches", "Speed-up", "fyke, s", "`dcs`, s", "Rows built, s"]
    return table([*header, *(f"{peer}, s" for peer in peers)], rows)
