from tests.support.forked import serving
from tests.support.manual import examples
from tests.support.server import eventually


def test_each_example_prints_what_the_page_shows(kafka, tmp_path):
    with serving(tmp_path, "--kafka", kafka.address, "--topic", "payments") as server:
        addresses = {"localhost:8000": f"127.0.0.1:{server.port}", "127.0.0.1:9092": kafka.address}
        producer, *readers = examples("kafka.md", addresses)
        producer.run()
        eventually(lambda: server.call("GET", "/v1/rejected")["total"])
        assert readers
        for example in readers:
            example.check()
