"""Times that are written as text."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def time_of(text: str) -> int | None:
    """The Unix milliseconds of ISO 8601 text, in UTC unless it has an offset. None for other text.

    >>> time_of("1970-01-02"), time_of("1970-01-01T01:00:00.5+01:00"), time_of("19700102")
    (86400000, 500, None)
    """
    # Eight bare digits would pass as a date, but are more likely a number in quotes.
    if not text[:4].isdigit() or text.isdigit():
        return None
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        return None
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - _EPOCH) // timedelta(milliseconds=1)
