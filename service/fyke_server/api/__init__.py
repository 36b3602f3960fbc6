"""The HTTP and WebSocket routes. They reach a graph's engine only through its `Service`."""
