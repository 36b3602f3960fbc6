"""Read a server's metrics, as Prometheus would."""

from prometheus_client.parser import text_string_to_metric_families

from tests.support.server import Server


def scrape(server: Server) -> dict[tuple[str, ...], float]:
    """Values by name, followed by the values of the labels in the order of their names."""
    response = server.http.get("/metrics")
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4")
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }
