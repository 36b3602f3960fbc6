"""Records into events by a mapping's rules, the same for files, HTTP and Kafka.

`encodings` reads bytes as objects, `fields` shows a block of them as columns, and `rules` says
what to make of those. `writing` makes the events, `debezium` does so for changes of rows, and
`mapper` ties them together. The work is done a column at a time, in Polars and msgspec.
"""
