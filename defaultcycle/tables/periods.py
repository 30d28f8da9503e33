"""Time labels as periods: years, date strings and timestamps, in any order."""

import datetime
import re
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError

#: Column names that are taken to hold a table's periods, in order of preference.
TIME_NAMES = ("period", "date", "observation_date", "time_period", "quarter", "month", "year")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = (
    "(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_YEAR, _GAP, _TIME = r"(?P<year>[12]\d{3})", r"[-_/.:, ]*", r"(?:[ t]+\d\d?:\d\d.*)?"
_SPELLINGS = [
    (frequency, re.compile(pattern))
    for frequency, pattern in [
        ("Y", rf"(?:fy ?)?{_YEAR}(?:\.0)?"),
        ("Q", rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])"),
        ("Q", rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}"),
        ("Q", rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}"),
        ("M", rf"{_YEAR}(?:[-/.]| ?-?m)(?P<month>\d\d?)"),
        ("M", rf"(?P<month>\d\d?)[-/.]{_YEAR}"),
        ("M", rf"{_MONTH_NAME}{_GAP}{_YEAR}"),
        ("M", rf"{_YEAR}{_GAP}{_MONTH_NAME}"),
        ("D", rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}"),
        ("D", rf"(?P<day>\d\d?){_GAP}{_MONTH_NAME}{_GAP}{_YEAR}{_TIME}"),
        ("D", rf"{_MONTH_NAME}{_GAP}(?P<day>\d\d?)[-/., ]+{_YEAR}{_TIME}"),
    ]
]
_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}


def spelt(text: str) -> tuple[str, datetime.date] | None:
    """The frequency and first day of a period in any unambiguous spelling, or None."""
    text = text.strip().lower()
    for frequency, pattern in _SPELLINGS:
        if match := pattern.fullmatch(text):
            part = match.groupdict()
            month = int(part.get("month", 3 * int(part.get("quarter", 1)) - 2))
            if "name" in part:
                month = _MONTHS.index(part["name"][:3]) + 1
            try:
                return frequency, datetime.date(int(part["year"]), month, int(part.get("day", 1)))
            except ValueError:
                return None
    return None


def frequency_of(days: Array) -> str:
    """The coarsest of year, quarter, month and day that tells some distinct dates apart."""
    months = np.sort(days.astype("datetime64[M]").astype(np.int64))
    if len(months) == 1 or np.any(np.diff(months) == 0):
        return "D"
    step = int(np.gcd.reduce(np.diff(months)))
    return "Y" if step % 12 == 0 else "Q" if step % 3 == 0 else "M"


def from_days(days: Array, frequency: str) -> pandas.PeriodIndex:
    """The periods that hold some dates."""
    if frequency in _MONTHS_IN:
        months = days.astype("datetime64[M]").astype(np.int64)
        return pandas.PeriodIndex.from_ordinals(months // _MONTHS_IN[frequency], freq=frequency)
    return pandas.DatetimeIndex(days.astype("datetime64[s]")).to_period(frequency)


def as_periods(labels: Any, like: pandas.Index | None = None) -> pandas.PeriodIndex | None:
    """Time labels as a PeriodIndex, or None if they are not times.

    Dates take the frequency of `like` if it has one, and else the one that their spacing shows.
    """
    index = labels if isinstance(labels, pandas.Index) else pandas.Index(labels)
    if isinstance(index, pandas.PeriodIndex):
        return index
    if isinstance(index, pandas.MultiIndex) or len(index) == 0:
        return None
    if index.dtype.kind in "iuf":
        years = index.to_numpy(dtype=float, na_value=np.nan)
        if not (years.min() >= 1600 and years.max() <= 2500 and np.all(years == np.rint(years))):
            return None
        return pandas.PeriodIndex.from_ordinals(years.astype(np.int64) - 1970, freq="Y").rename(index.name)
    codes, values = pandas.factorize(index, use_na_sentinel=False)
    if spelt(str(values[0])) is None:
        return None
    read = [spelt(str(value)) for value in values]
    found = [item for item in read if item is not None]
    odd = [value for value, item in zip(values, read) if item is None or item[0] != found[0][0]]
    if odd:
        raise DataError(f"The period {str(odd[0])!r} is not of the same kind as {str(values[0])!r}; correct it.")
    days = np.array([day for _, day in found], dtype="datetime64[D]")
    frequency = found[0][0]
    if frequency == "D" and isinstance(like, pandas.PeriodIndex):
        frequency = like.freqstr
    elif frequency == "D" or (frequency == "M" and (len(days) > 2 if like is None else kind(like) != "monthly")):
        spacing = frequency_of(np.unique(days))
        frequency = frequency if spacing == "D" else spacing
    return from_days(days, frequency)[codes].rename(index.name)


def kind(periods: pandas.Index) -> str:
    """A frequency in words."""
    if not isinstance(periods, pandas.PeriodIndex):
        return "undated"
    return {"Y": "annual", "Q": "quarterly", "M": "monthly", "D": "daily"}.get(periods.freqstr[0], periods.freqstr)


def time_column(frame: pandas.DataFrame) -> str | None:
    """The column that holds a table's periods, if one has a usual name and dates in it."""
    names = {str(name).strip().lower(): name for name in frame.columns}
    for usual in TIME_NAMES:
        found = frame[names[usual]] if usual in names else None
        if found is not None and found.ndim == 1 and not found.isna().any() and as_periods(found) is not None:
            return str(names[usual])
    return None


def dates_of(frame: pandas.DataFrame, like: pandas.Index | None = None) -> pandas.PeriodIndex | None:
    """A table's periods: its index if that is a time, else its time column, else None."""
    dated_index = frame.index.dtype.kind not in "iuf" or frame.index.name is not None
    periods = as_periods(frame.index, like) if dated_index else None
    if periods is None and (name := time_column(frame)) is not None:
        return as_periods(frame[name], like)
    return as_periods(frame.index, like) if periods is None else periods


def ordinals(periods: pandas.Index) -> Array | None:
    """Integers that count periods, or None for labels with no spacing."""
    if isinstance(periods, pandas.PeriodIndex):
        return np.asarray(periods.asi8)
    return np.asarray(periods, dtype=np.int64) if periods.dtype.kind in "iu" else None


def at_ordinals(numbers: Array, like: pandas.Index) -> pandas.Index:
    """The inverse of `ordinals`."""
    if isinstance(like, pandas.PeriodIndex):
        return pandas.PeriodIndex.from_ordinals(numbers, freq=like.freq).rename(like.name)
    return pandas.Index(numbers, name=like.name)


def clock(periods: pandas.Index) -> Array:
    """`ordinals`, where time order matters."""
    numbers = ordinals(periods)
    if numbers is None:
        raise DataError(
            f"Time order matters here, but {str(periods[0])!r} is not a period. "
            "Use years, quarters such as 2020Q1, months, dates or consecutive integers."
        )
    return numbers


def following(periods: pandas.Index, steps: int) -> pandas.Index:
    """The next periods after sorted `periods`."""
    return at_ordinals(clock(periods)[-1] + np.arange(1, steps + 1), periods)


def check_consecutive(periods: pandas.Index, where: str = "The sample") -> None:
    """Refuse a gap or a repeat in sorted periods, by name."""
    numbers = clock(periods)
    step = np.diff(numbers)
    if np.any(step == 0):
        raise DataError(f"{where} has period {periods[int(np.argmax(step == 0))]} more than once; keep one row for it.")
    if np.any(step > 1):
        at = int(np.argmax(step > 1))
        lacking = at_ordinals(numbers[at : at + 1] + 1, periods)[0]
        raise DataError(
            f"{where} has a gap: period {lacking} is missing between {periods[at]} and {periods[at + 1]}. "
            "Fill it in, or keep the periods on one side of it."
        )


def ordinal_of(name: str, label: Any, like: pandas.Index, side: str = "start") -> int:
    """The number of the period that an option names; of a longer period, that of one `side`."""
    found = as_periods([label], like) if isinstance(like, pandas.PeriodIndex) else pandas.Index([label])
    if found is None:
        raise DataError(f"{name}={label!r} is not a period.")
    return int(clock(found.asfreq(like.freq, side) if isinstance(found, pandas.PeriodIndex) else found)[0])
