"""Five jobs. Each module has `QUERIES`, and `generate(length, seed)`, which gives a `Stream`."""

from examples.jobs import laundering, operations, ownership, recommendation, security

JOBS = {
    "laundering": laundering,
    "security": security,
    "operations": operations,
    "recommendation": recommendation,
    "ownership": ownership,
}
