"""The webhooks behind the sinks. They fail now and then, and refuse some records until mended."""

import json

import httpx


class Receiver:
    """It drops repeats by their id, as the manual tells a webhook to."""

    def __init__(self, environment, name):
        self._environment, self.name = environment, name
        self.offered = {}  # By id, each record that has come, in the order of first attempts.
        self.taken = {}  # By id, each record that it has taken, in that order.
        self.refused = []  # The ids that it answers with status 422.
        self.refused_queries = set()  # Those of which it has ever refused a record.

    async def __call__(self, request):
        environment, record_id = self._environment, request.headers["webhook-id"]
        record = json.loads(request.content)
        if record_id not in self.offered and environment.strikes("refusal", f"by {self.name}"):
            self.refused.append(record_id)
            self.refused_queries.add(record["query"])
        if self.offered.setdefault(record_id, record) != record:
            environment.fail(f"two records have the id {record_id}")
        if record_id in self.refused:
            return _response(422)
        if environment.strikes("webhook failure", "before it takes a record"):
            return _response(503)
        if record_id in self.taken:
            environment.note("repeated record", self.name, record_id)
        else:
            self.taken[record_id] = record
            environment.note(f"{record['type']} record to {self.name}", record)
            if self.refused:
                environment.note(f"record past a refused one to {self.name}")
        if environment.strikes("webhook failure", "after it takes a record"):
            raise httpx.ReadError("the answer was lost")
        return _response(204)


def _response(status):
    return httpx.Response(status, stream=httpx.ByteStream(b""))
