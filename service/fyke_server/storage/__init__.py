"""What the service keeps: the log on disk, and recent changes in memory."""
