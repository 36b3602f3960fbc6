"""Sinks push queries' changes to other systems.

`dispatch` puts records into the outbox on the sequencer's thread. Each sink's `courier` takes them
out on a thread of its own, and hands them to a `webhook` or a `topic`.
"""
