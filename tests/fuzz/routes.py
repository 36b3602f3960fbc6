"""Run schemathesis on a real server's routes: python -m tests.fuzz.routes [its options]"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.service.samples import EDGES, fan
from tests.support.server import clean_environment, serving

ROOT = Path(__file__).parents[2]
CHECKS = "not_a_server_error,content_type_conformance,response_schema_conformance"
# Most requests should meet a query that exists. An event stream has no end, so it gets one that
# does not: its parameters and its header are still read, and its refusals are checked.
CONFIG = """
[[operations]]
include-path-regex = "/v1/queries/.*/(results|changes|witness)"
parameters = { name = "q" }

[[operations]]
include-path-regex = "/v1/queries/.*/subscribe"
parameters = { name = "absent query" }
"""


def main(*options):
    program = Path(sys.executable).with_name("schemathesis")
    with tempfile.TemporaryDirectory() as scratch, serving(Path(scratch, "data")) as server:
        Path(scratch, "schemathesis.toml").write_text(CONFIG)
        server.send(*fan(5))
        server.register("q", EDGES)
        command = [program, "run", f"{server.url}/openapi.json", "--checks", CHECKS, *options]
        env = clean_environment(
            {"no_proxy": "*", "SCHEMATHESIS_HOOKS": "tests.fuzz.hooks", "PYTHONPATH": str(ROOT)}
        )
        status = subprocess.run(command, cwd=scratch, env=env, check=False).returncode
        if "Traceback" in server.output or not server.answers("/readyz"):
            sys.exit(server.output)
    sys.exit(status)


if __name__ == "__main__":
    main(*sys.argv[1:])
