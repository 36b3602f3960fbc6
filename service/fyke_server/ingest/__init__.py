"""Turn input into events: `mapping` maps records, `files` reads files, `inspect` guesses."""
