"""Dates, times and durations, in the spellings of ISO 8601, pandas, polars, DuckDB, Spark and NumPy."""

import re
from datetime import datetime, timedelta
from decimal import Decimal

SECONDS = "seconds"
"""The unit of every duration."""

_TIME = r"(?P<clock>\d\d:\d\d)(?::(?P<second>\d\d)(?:\.(?P<fraction>\d{1,12}))?)?"
_TIMESTAMP = re.compile(
    rf"(?P<date>\d{{4}}-\d\d-\d\d)[T ]{_TIME} ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?", re.ASCII
)
_TIME_OF_DAY = re.compile(r"(\d\d:\d\d:\d\d)\.(\d+)", re.ASCII)

_WHOLE, _NUMBER = r"-?\d{1,20}", r"-?\d{1,20}(?:\.\d{1,12})?"
_CLOCK = re.compile(r"([+-]?)(\d{1,12}):([0-5]\d):([0-5]\d(?:\.\d{1,12})?)", re.ASCII)
_DAYS = re.compile(rf"({_WHOLE}) days?(?:,? {_CLOCK.pattern})?", re.ASCII)
_ISO = re.compile(
    rf"(-?)P(?=.)(?:({_WHOLE})D)?(?:T(?=.)(?:({_WHOLE})H)?(?:({_WHOLE})M)?(?:({_NUMBER})S)?)?", re.ASCII
)
_COUNT = re.compile(rf"({_NUMBER}) (|milli|micro|nano)seconds", re.ASCII)
_LEVEL = re.compile(rf"\d{{4}}-\d\d-\d\d(?: {_TIME})?|\d\d:\d\d:[\d.]+|{_NUMBER} {SECONDS}")
_DIGITS = {"": 0, "milli": 3, "micro": 6, "nano": 9}


def time_level(text: str) -> str | None:
    """One spelling for all that mean the same time or duration, or None if this has no other.

    A time with a zone is given in UTC, and one at midnight as its date.
    """
    if len(text) < 9 or text[0] not in "-0123456789":
        return None
    if stamp := _TIMESTAMP.fullmatch(text):
        zone = (stamp["zone"] or "").replace("UTC", "Z")
        try:
            moment = datetime.fromisoformat(
                f"{stamp['date']}T{stamp['clock']}:{stamp['second'] or '00'}{zone}"
            )
            moment = moment.replace(tzinfo=None) - (moment.utcoffset() or timedelta())
        except (ValueError, OverflowError):
            return None
        return _with_fraction(moment.isoformat(" "), stamp["fraction"] or "").removesuffix(" 00:00:00")
    if time := _TIME_OF_DAY.fullmatch(text):
        return _with_fraction(time[1], time[2])
    return _in_seconds(text) if _COUNT.fullmatch(text) else None


def is_time(level: str) -> bool:
    """Whether this is a date, a time or a duration as `time_level` spells them."""
    return _LEVEL.fullmatch(level) is not None


def time_meaning(text: str) -> str:
    """As `time_level`, but it also respells durations that are good names as they are, such as "30 days"."""
    return _in_seconds(level := time_level(text) or text) or level


def _in_seconds(text: str) -> str | None:
    return None if (seconds := read_duration(text)) is None else f"{seconds.normalize():f} {SECONDS}"


def _with_fraction(whole: str, fraction: str) -> str:
    return f"{whole}.{fraction}".rstrip("0").rstrip(".")


def is_clock(text: str) -> bool:
    """Whether it is like 04:07:34, which may be a duration as well as a time of day."""
    return _CLOCK.fullmatch(text) is not None


def read_duration(text: str) -> Decimal | None:
    """In seconds. A day has 24 hours; months and years have no fixed length, and are not read."""
    if count := _COUNT.fullmatch(text):
        return Decimal(count[1]).scaleb(-_DIGITS[count[2]])
    if days := _DAYS.fullmatch(text):
        sign, *clock = days.groups()[1:]
        return _seconds("", days[1], None, None, None) + _seconds(sign, None, *clock)
    if clock_only := _CLOCK.fullmatch(text):
        return _seconds(clock_only[1], None, *clock_only.groups()[1:])
    iso = _ISO.fullmatch(text)
    return _seconds(*iso.groups()) if iso else None


def _seconds(sign: str | None, *parts: str | None) -> Decimal:
    """`parts` are days, hours, minutes and seconds."""
    sizes = zip(parts, (86_400, 3_600, 60, 1), strict=True)
    total = sum((Decimal(part or 0) * size for part, size in sizes), Decimal())
    return -total if sign == "-" else total
