"""Push queries' changes to other systems.

A graph commits each sink's records to a queue. A `worker` takes them from there to the sink's
target, which is a `webhook` or a `topic`. `protocols` says what a queue and a target must do.
"""
