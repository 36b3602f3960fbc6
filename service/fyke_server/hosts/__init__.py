"""The processes that hold graphs: a single server, or a member of a cluster."""
