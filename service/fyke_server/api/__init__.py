"""The HTTP and WebSocket routes. Nothing here touches the engine but through the `Service`."""
