"""Which services can this outage reach?

A service that is down takes with it whatever calls it, however indirectly. The query starts from
the few services that are down, so it keeps nothing for the rest of the map.
"""

from fyke import Engine

CALLS = "web>checkout web>search mobile>checkout checkout>payments payments>ledger search>catalog"
IMPACT = "MATCH (hit)-/ :CALLS+ /->(cause {status: 'down'}) RETURN hit, cause"


def call(pair: str, op: str = "insert") -> dict:
    caller, callee = pair.split(">")
    return {"op": op, "src": caller, "dst": callee, "type": "CALLS"}


def status(service: str, value: str) -> dict:
    return {"op": "update", "node": service, "props": {"status": value}}


def happen(engine: Engine, story: str, event: dict) -> None:
    changes = sorted(engine.apply(event), key=lambda change: change.row["hit"])
    print(story, *(f"{'+' if each.diff > 0 else '-'}{each.row['hit']}" for each in changes))


def main() -> None:
    engine = Engine()
    engine.apply(map(call, CALLS.split()))
    engine.register("impact", IMPACT)
    happen(engine, "The ledger goes down:", status("ledger", "down"))
    witness = engine.witness("impact", {"hit": "mobile", "cause": "ledger"})
    print("Why mobile:", " > ".join(node["id"] for node in witness.nodes))
    happen(engine, "Search starts to call payments:", call("search>payments"))
    happen(engine, "Checkout stops calling payments:", call("checkout>payments", "delete"))
    happen(engine, "The ledger is back:", status("ledger", "up"))


if __name__ == "__main__":
    main()
