"""Dates as a coordinate. There is one scale for all of them: days since 1970-01-01, in UTC."""

import contextlib
import datetime
import functools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hpcdual.errors import InputError

UNITS = "days since 1970-01-01"
MICROSECONDS_A_DAY = 86_400 * 10**6

_EPOCH = datetime.datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>(?:{'|'.join(_MONTHS)})[a-z]*)\.?"
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))? *(?P<half>[ap]m)?"
    r" *(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<ahead_minutes>\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(date + _CLOCK, re.ASCII | re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<first>\d\d?)(?P<mark>[-/])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4})",
        rf"(?P<day>\d\d?)\.?[- /]?{_MONTH}[- /]?(?P<year>\d{{4}})",
        rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
    )
]
# Dates with a year of two digits, and times of day: they have no meaning without a format.
_INCOMPLETE = re.compile(
    r"\d\d?([-/.])\w{1,3}\1\d\d( [\d:]+( ?[APap][Mm])?)?|\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[APap][Mm])?"
)


def as_days(dates: np.ndarray) -> np.ndarray:
    """Of `datetime64` or `timedelta64` in any unit, with NaN for NaT. One instant gives one double."""
    ticks = dates.astype("M8[us]" if dates.dtype.kind == "M" else "m8[us]")
    return np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64) / MICROSECONDS_A_DAY)


def day_of(moment: Any) -> float:
    """Of a date of Python or pandas. Without a zone it counts as UTC."""
    if moment is None or moment != moment:
        return math.nan
    if not isinstance(moment, datetime.datetime):
        moment = datetime.datetime(moment.year, moment.month, moment.day)
    elapsed = moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or datetime.timedelta())
    return elapsed // datetime.timedelta(microseconds=1) / MICROSECONDS_A_DAY


def as_dates(days: np.ndarray) -> np.ndarray:
    return np.round(days * MICROSECONDS_A_DAY).astype(np.int64).astype("M8[us]")


def spell_dates(dates: np.ndarray) -> list[str]:
    """ISO 8601, with the seconds' fraction only where there is one."""
    texts = np.datetime_as_string(dates.astype("M8[us]")).tolist()
    return ["" if text == "NaT" else text.removesuffix(".000000") for text in texts]


def _fields(text: str) -> dict[str, str] | None:
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            return {name: field for name, field in match.groupdict().items() if field}
    return None


def looks_like_date(text: str) -> bool:
    return _fields(text) is not None or _INCOMPLETE.fullmatch(text) is not None


def _moment(fields: dict[str, str], day_first: bool | None) -> datetime.datetime:
    """Raises a `ValueError` if there is no such date."""
    day, month = fields.get("day", "1"), fields.get("month", "")
    if "first" in fields:
        if day_first is None:
            raise ValueError("the order of day and month is unknown")
        day = fields["first" if day_first else "other"]
        month = fields["other" if day_first else "first"]
    number = int(month) if month.isdecimal() else _MONTHS.index(month[:3].lower()) + 1
    hour, minute = int(fields.get("hour", 0)), int(fields.get("minute", 0))
    second = float(fields.get("second", "0").replace(",", "."))
    if hour > 24 or minute > 59 or second >= 61:
        raise ValueError("no such time")
    if "half" in fields:
        hour = hour % 12 + (12 if fields["half"].lower() == "pm" else 0)
    ahead = 60 * int(fields.get("ahead", 0)) + int(fields.get("ahead_minutes", 0))
    minute += ahead if fields.get("sign") == "-" else -ahead
    clock = datetime.timedelta(hours=hour, minutes=minute, seconds=second)
    return datetime.datetime(int(fields["year"]), number, int(day)) + clock


def _day_comes_first(cells: Iterable[str]) -> bool | None:
    """For dates such as 01/02/2024, if some number above 12 tells."""
    pairs = [fields for cell in cells if (fields := _fields(cell)) and "first" in fields]
    first, other = (any(int(fields[name]) > 12 for fields in pairs) for name in ("first", "other"))
    return first if first != other else None


class DateReader:
    """Reads the dates of one column, of which `cells` are a sample. `pattern` is one for `strptime`."""

    def __init__(self, cells: Sequence[str], pattern: str | None = None) -> None:
        self._cells, self._pattern, self._day_first = cells, pattern, _day_comes_first(cells)
        self.days = functools.lru_cache(2**12)(self._days)

    def _days(self, text: str) -> float | None:
        """None if the text is no date."""
        if self._pattern:
            with contextlib.suppress(ValueError, re.error):
                return day_of(datetime.datetime.strptime(text, self._pattern))
        if fields := _fields(text):
            with contextlib.suppress(ValueError, OverflowError):
                return day_of(_moment(fields, None if self._pattern else self._day_first))
        return None

    def require_clear(self, column: str) -> None:
        """Refuses a column whose spelling has several meanings."""
        if not any(self.days(cell) is not None for cell in self._cells):
            raise InputError(
                f"column {column}: cannot tell which date {self._cells[0]!r:.40} is; set data.date_format, "
                "such as '%d/%m/%Y' or '%m/%d/%Y %H:%M', or write it as 2024-01-31"
            )
