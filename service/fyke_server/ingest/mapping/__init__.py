"""Turn records into events by a mapping, in the same way for files, HTTP and Kafka.

`schema` is the mapping as the user writes it, and `rules` compiles it. `fields` presents a block of
records as columns, `writing` applies the rules to those, and `mapper` is the entry point. All work
is done a column at a time, in Polars and msgspec.
"""
