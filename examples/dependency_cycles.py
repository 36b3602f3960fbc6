"""Has a dependency cycle formed?

A strongly connected component is a set of packages that all depend on each other. The query finds
a cycle of any length, and the witness of a row shows one way round it.
"""

from collections import defaultdict

from fyke import Engine

DEPENDS = "app>http app>orm http>logging orm>driver driver>logging logging>config"


def depends(pair: str, op: str = "insert") -> dict:
    package, dependency = pair.split(">")
    return {"op": op, "src": package, "dst": dependency, "type": "DEPENDS_ON"}


def happen(engine: Engine, story: str, event: dict) -> None:
    engine.apply(event)
    cycles = defaultdict(list)
    for row in engine.results("cycles"):
        cycles[row["component"]].append(row["node"])
    print(story, sorted(map(sorted, cycles.values())) or "no cycle")


def main() -> None:
    engine = Engine()
    engine.apply(map(depends, DEPENDS.split()))
    engine.register("cycles", "CALL scc({types: ['DEPENDS_ON']})")
    happen(engine, "The orm starts to log:", depends("orm>logging"))
    happen(engine, "Config is fetched over http:", depends("config>http"))
    row = next(row for row in engine.results("cycles") if row["node"] == "config")
    print("Why:", *sorted(f"{e['src']}>{e['dst']}" for e in engine.witness("cycles", row).edges))
    happen(engine, "Config is also kept in a table:", depends("config>orm"))
    happen(engine, "Logging stops reading the config:", depends("logging>config", "delete"))


if __name__ == "__main__":
    main()
