"""A server that needs no other. `cluster` has a counterpart of each of these.

`server` gives each graph a folder and threads. `intake` logs what a source reads, and `sink_queue`
carries a sink's records.
"""
