"""What the service keeps: the log, snapshots and the sinks' outbox on disk, and recent changes."""
