"""The examples that need no broker."""

from tests.cli.commands import script


def test_an_outage_reaches_the_services_that_depend_on_it():
    assert script("examples/outage_impact.py").stdout.splitlines() == [
        "The ledger goes down: +checkout +mobile +payments +web",
        "Why mobile: mobile > checkout > payments > ledger",
        "Search starts to call payments: +search",
        "Checkout stops calling payments: -checkout -mobile",
        "The ledger is back: -payments -search -web",
    ]


def test_a_dependency_cycle_forms_grows_and_breaks():
    assert script("examples/dependency_cycles.py").stdout.splitlines() == [
        "The orm starts to log: no cycle",
        "Config is fetched over http: [['config', 'http', 'logging']]",
        "Why: config>http http>logging logging>config",
        "Config is also kept in a table: [['config', 'driver', 'http', 'logging', 'orm']]",
        "Logging stops reading the config: no cycle",
    ]


def test_closing_a_route_loses_the_airports_behind_it(tmp_path):
    codes = ["AUS", "LHR", "JFK", "NAN", "OSL", "SYD"]
    nodes = ["~id,~label,code:string,desc:string", "9,continent,NA,North America"]
    nodes += [f'{id},airport,{code},"An airport, somewhere"' for id, code in enumerate(codes)]
    routes = [(0, 1), (1, 0), (0, 2), (2, 1), (1, 3), (1, 4), (2, 4), (3, 5)]
    edges = ["~id,~from,~to,~label,dist:int", "99,9,0,contains,"]
    edges += [f"{id},{src},{dst},route,500" for id, (src, dst) in enumerate(routes, 10)]
    for name, lines in {"nodes": nodes, "edges": edges}.items():
        (tmp_path / name).write_text("\r\n".join(lines))
    files = tmp_path / "nodes", tmp_path / "edges"

    result = script("examples/air_routes.py", *files, "--from", "AUS", "--close", "AUS", "LHR")

    assert result.stdout.splitlines() == [
        "4 airports are within one stop of AUS.",
        "Closing AUS > LHR loses: NAN",
        "LHR is still reached by AUS > JFK > LHR.",
    ]
