"""The web console: the page in `static/`, and the few routes that only it uses."""
