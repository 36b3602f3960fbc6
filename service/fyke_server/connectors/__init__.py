"""The connections to other systems: sources of events, sinks of changes, and Kafka."""
