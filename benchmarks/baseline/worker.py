"""Run the measures that come pickled on standard input, and pickle what they yield."""

import pickle
import sys


def main() -> None:
    requests, replies, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    while requests.peek(1):
        if measure := pickle.load(requests):  # None asks the current measure to go on.
            steps = measure()
        pickle.dump(next(steps), replies)
        replies.flush()


if __name__ == "__main__":
    main()
