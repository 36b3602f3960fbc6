"""Sinks push queries' changes to other systems.

`dispatch` puts records into the outbox on the sequencer's thread. A single server's courier, or a
cluster's carrier, takes them out and hands them to one of the `targets`: a `webhook` or a `topic`.
"""
