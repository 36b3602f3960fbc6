"""Read the usual spelling of ISO 8601 in a kernel, so that text times cost no Python per event.

It takes `YYYY-MM-DDThh:mm:ss`, then perhaps a fraction, then `Z`, `+hh:mm`, `-hh:mm` or nothing.
Every other spelling is left to `datetime.fromisoformat`.
"""

from fyke.native import Byte, Vec, kernel

_ZERO, _DASH, _PLUS, _COLON, _POINT, _SPACE, _T, _Z = b"0-+:. TZ"
_SHORTEST = len("2024-01-01T00:00:00")
_DAYS_BEFORE_1970 = 719_468  # Counted from 1 March of the year 0.


@kernel
def _number(data: Vec[Byte], at: int, digits: int) -> int:
    """The value of these digits, or a number too large for any field."""
    value = 0
    for index in range(at, at + digits):
        digit = data[index] - _ZERO
        value = 10 * value + (digit if 0 <= digit <= 9 else 10_000)
    return value


@kernel
def _day_number(year: int, month: int, day: int) -> int:
    # A year that starts in March has its leap day last, and months of 153 days to every five.
    year, month = year + (month - 3) // 12, (month - 3) % 12
    leap_days = year // 4 - year // 100 + year // 400
    return 365 * year + leap_days + (153 * month + 2) // 5 + day - 1 - _DAYS_BEFORE_1970


@kernel
def read_time(data: Vec[Byte], at: int, length: int) -> tuple[bool, int]:
    """Whether the text has the usual spelling, and if so its Unix milliseconds."""
    if length < _SHORTEST or data[at + 4] != _DASH or data[at + 7] != _DASH:
        return False, 0
    if data[at + 10] != _T and data[at + 10] != _SPACE:
        return False, 0
    if data[at + 13] != _COLON or data[at + 16] != _COLON:
        return False, 0
    year, month, day = _number(data, at, 4), _number(data, at + 5, 2), _number(data, at + 8, 2)
    hour, minute = _number(data, at + 11, 2), _number(data, at + 14, 2)
    second, days = _number(data, at + 17, 2), _day_number(year, month, day)
    if not (1 <= year <= 9999 and 1 <= month <= 12 and hour < 24 and minute < 60 and second < 60):
        return False, 0
    if day < 1 or days >= _day_number(year, month + 1, 1):
        return False, 0
    time = (((days * 24 + hour) * 60 + minute) * 60 + second) * 1000

    end, at = at + length, at + _SHORTEST
    if at + 1 < end and data[at] == _POINT and _number(data, at + 1, 1) <= 9:
        at, unit = at + 1, 100
        while at < end and _number(data, at, 1) <= 9:
            time += unit * _number(data, at, 1)
            at, unit = at + 1, unit // 10
    if at == end or (at + 1 == end and data[at] == _Z):
        return True, time
    if at + 6 != end or data[at + 3] != _COLON or (data[at] != _PLUS and data[at] != _DASH):
        return False, 0
    hour, minute = _number(data, at + 1, 2), _number(data, at + 4, 2)
    ahead = (hour * 60 + minute) * 60_000
    return hour < 24 and minute < 60, time - ahead if data[at] == _PLUS else time + ahead
