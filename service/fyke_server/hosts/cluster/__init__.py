"""Several processes as one service. Kafka orders, assigns and fences; see docs/cluster.md.

Each graph has a log topic. A `Replica` replays it on every member that owns one of the graph's
shards, and maintains the queries of those shards. A `Shard` commits what they give together with
how far they have got. A `Tenancy` keeps a graph's replica in step with the shards that the consumer
group gives to the `Member`.

All of it runs on the server's event loop, but for each replica's sequencer and snapshots.
"""
