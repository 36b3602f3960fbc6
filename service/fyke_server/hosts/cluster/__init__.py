"""Run several processes as one service. Kafka orders, assigns and fences; see docs/cluster.md.

Each process is a `Member`. The work is divided into a fixed number of shards, which a Kafka
consumer group assigns to the members. Every query belongs to one shard of its graph.

Each graph has a log topic. On every member that owns one of the graph's shards, a `Replica` replays
that log and maintains the queries of those shards. A `Shard` commits the queries' output together
with the offset that they have reached. A `ReplicaManager` starts and stops a graph's replica as
shards come and go.

Everything runs on the server's event loop, except each replica's sequencer and snapshots.
"""
