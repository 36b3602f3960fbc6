"""Turn files, requests and records into events."""
