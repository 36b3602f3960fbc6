"""The fyke service and its command line."""
