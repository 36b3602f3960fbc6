"""From HTTP to WebSocket subscribers, through a real `fyke serve`.

python -m benchmarks.delivery [--part rows|crowd]
"""

import argparse

from benchmarks.delivery import crowd, rows

PARTS = {"rows": rows.report, "crowd": crowd.report}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--part", choices=PARTS, help="by default, both")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each side takes")
    parser.add_argument("--connections", type=int, default=2, help="requests under way at once")
    parser.add_argument("--rows", type=int, default=2_000_000, help="rows in a round of `rows`")
    parser.add_argument("--events", type=int, default=300_000, help="events in a round of `crowd`")
    parser.add_argument("--batch", type=int, default=1000, help="events in a request of `crowd`")
    parser.add_argument("--subscribers", type=int, default=200, help="the stalled one included")
    options = parser.parse_args()
    for name in [options.part] if options.part else PARTS:
        PARTS[name](options)


if __name__ == "__main__":
    main()
