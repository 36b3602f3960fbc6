"""Run Apache Kafka in the foreground on 127.0.0.1:9092. KAFKA_PORT changes the port."""

import os
import signal
import sys

from tools.kafka import BrokerError, running


def main() -> str | None:
    port = os.environ.get("KAFKA_PORT") or "9092"
    if not port.isdecimal() or not 0 < int(port) < 65536:
        return f"KAFKA_PORT must be a port number, not {port!r}"
    # Java must not outlive this process, however it is asked to end.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # `nohup` asks to go on.
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        with running(int(port)) as broker:
            print(f"Kafka is ready on {broker.address}, and logs to {broker.output}.")
            print("Ctrl-C stops it and deletes its topics.", flush=True)
            return f"Kafka ended with status {broker.process.wait()}"
    except BrokerError as error:
        return str(error)
    except KeyboardInterrupt:
        return None


if __name__ == "__main__":
    sys.exit(main())
