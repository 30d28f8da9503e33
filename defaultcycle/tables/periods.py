"""Time labels as periods: years, date strings and timestamps, in any order."""

import re
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.tables.spellings import (
    HALF_YEARS,
    as_text,
    frequency_of,
    is_series,
    looks_like_date,
    spelt,
    unambiguous,
    unpacked,
)

#: Column names that are taken to hold a table's periods, in order of preference.
TIME_NAMES = ("period", "date", "observation_date", "time_period", "quarter", "month", "year")

_MONTHS_IN = {"Y": 12, "Q": 3, "M": 1}
_FREQUENCY_NAMES = {12: "annual", 6: "half-yearly", 3: "quarterly", 1: "monthly"}

#: Whole numbers in this range are years. Smaller ones count steps.
_YEAR_RANGE = (1600, 2500)
#: pandas counts periods from the start of this year.
_EPOCH_YEAR = 1970
#: Fewer months than this cannot show by their spacing that they stand for quarters or years.
_FEWEST_FOR_SPACING = 3
#: More distinct numbers than this, two centuries of months, are no periods.
_MOST_NUMBERED = 2400
_FISCAL_YEAR = re.compile(r"\d{4}[-/](\d\d|\d{4})")
_MONTH_CODES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def from_days(days: Array, frequency: str) -> pandas.PeriodIndex:
    """The periods that hold some dates."""
    if frequency == HALF_YEARS:
        months = days.astype("datetime64[M]").astype(np.int64)
        return pandas.PeriodIndex.from_ordinals(months // 6 * 2, freq=frequency)
    if frequency in _MONTHS_IN:
        months = days.astype("datetime64[M]").astype(np.int64)
        return pandas.PeriodIndex.from_ordinals(months // _MONTHS_IN[frequency], freq=frequency)
    return pandas.DatetimeIndex(days.astype("datetime64[s]")).to_period(frequency)


def _settled(labels: pandas.Index, name: Any, like: pandas.Index | None, strict: bool) -> list[str] | None:
    """Return distinct labels in unambiguous spellings, or None if they are not dates.

    Bare numbers could be anything, so they are dates only if they make a series, or continue the periods `like`.
    """
    texts = [as_text(label) for label in labels]
    are_numbers = all(text.replace(".", "", 1).isdigit() for text in texts)
    if are_numbers and len(texts) > _MOST_NUMBERED:
        return None
    hint = {"quarterly": "quarter", "monthly": "month", "annual": "year"}.get(frequency_name(like), str(name).lower())
    try:
        settled = unambiguous(texts, hint)
    except DataError:
        if strict and not are_numbers:
            raise
        settled = texts if labels.dtype.kind not in "iuf" else [""]
    if spelt(settled[0]) is None:
        return None
    is_guessed = are_numbers and (settled != texts or labels.dtype.kind in "iuf")
    if is_guessed and not (is_series(settled) or (isinstance(like, pandas.PeriodIndex) and all(map(spelt, settled)))):
        return None
    return settled


def as_periods(labels: Any, like: pandas.Index | None = None, strict: bool = False) -> pandas.PeriodIndex | None:
    """Time labels as a PeriodIndex, or None if they are not times.

    Dates take the frequency of `like` if it has one, and else the one that their spacing shows. Labels such as 2018Q1
    are read in the fiscal year of `like`. If the order of day and month is in doubt, they are not times or,
    if `strict`,
    an error.
    """
    index = labels if isinstance(labels, pandas.Index) else pandas.Index(labels)
    if isinstance(index, pandas.CategoricalIndex):
        index = pandas.Index(np.asarray(index), name=index.name)
    if isinstance(index, pandas.PeriodIndex):
        return index
    if isinstance(index, pandas.MultiIndex) or len(index) == 0:
        return None
    if index.dtype.kind in "iuf":
        numbers = index.to_numpy(dtype=float, na_value=np.nan)
        if not numbers.min() >= _YEAR_RANGE[0]:
            return None
        if numbers.max() <= _YEAR_RANGE[1] and np.all(numbers == np.rint(numbers)):
            annual = pandas.PeriodIndex.from_ordinals(numbers.astype(np.int64) - _EPOCH_YEAR, freq="Y")
            return _fiscal(annual, like).rename(index.name)
    if not looks_like_date(unpacked(as_text(index[0]))) and not _FISCAL_YEAR.fullmatch(as_text(index[0])):
        return None
    codes, labels = pandas.factorize(index, use_na_sentinel=False)
    if (values := _settled(labels, index.name, like, strict)) is None:
        return None
    read = [spelt(value) for value in values]
    found = [item for item in read if item is not None]
    odd = [value for value, item in zip(values, read) if item is None or item[0] != found[0][0]]
    if odd:
        raise DataError(f"The period {str(odd[0])!r} is not of the same kind as {str(values[0])!r}; correct it.")
    days = np.array([day for _, day in found], dtype="datetime64[D]")
    return _of_days(days, found[0][0], like)[codes].rename(index.name)


def _of_days(days: Array, spelling: str, like: pandas.Index | None) -> pandas.PeriodIndex:
    """The periods that start on `days` and were spelt as of the frequency `spelling`."""
    frequency = spelling
    if spelling == "D" and isinstance(like, pandas.PeriodIndex):
        return holding(from_days(days, "D"), like)
    if spelling == "D" or (
        spelling == "M" and (len(days) >= _FEWEST_FOR_SPACING if like is None else frequency_name(like) != "monthly")
    ):
        spacing = frequency_of(np.unique(days))
        frequency = spelling if spacing == "D" else spacing
    periods = from_days(days, frequency)
    if not isinstance(like, pandas.PeriodIndex):
        return _ending_on(days, periods) if spelling == "D" else periods
    if spelling == "M":
        months = from_days(days, "M")
        if frequency_name(periods) == frequency_name(like) or (len(days) == 1 and like.freq.n > 1):
            return holding(months, like)
        return periods
    if spelling == HALF_YEARS and frequency_name(like) == "half-yearly":
        return holding(_fiscal(periods.asfreq("Q", "start"), like), like)
    periods = _fiscal(periods, like)
    spans_several = like.freq.n > 1 and periods.freq == like.freq.base
    if spans_several and np.all(periods.asi8 % like.freq.n == _phase(like)):  # pandas prints 2020H2 as 2020Q3
        return holding(periods, like)
    return periods


def _ending_on(days: Array, periods: pandas.PeriodIndex) -> pandas.PeriodIndex:
    """If all `days` end a month, make the years or quarters that hold them end there. They keep their labels."""
    months = days.astype("datetime64[M]")
    if periods.freq.n > 1 or _months(periods) <= 1 or np.any((days + 1).astype("datetime64[M]") == months):
        return periods
    early = -(int(months[0].astype(np.int64)) + 1) % _months(periods)
    return pandas.PeriodIndex.from_ordinals(periods.asi8, freq=f"{periods.freqstr[0]}-{_MONTH_CODES[-1 - early]}")


def relabelled(periods: pandas.PeriodIndex, like: pandas.Index) -> pandas.PeriodIndex:
    """Return calendar years or quarters as the fiscal ones of `like` that have the same labels; others as they are."""
    is_calendar = periods.freqstr in ("Y-DEC", "Q-DEC") and frequency_name(periods) == frequency_name(like)
    return _fiscal(periods, like).rename(periods.name) if is_calendar else periods


def _fiscal(periods: pandas.PeriodIndex, like: pandas.Index | None) -> pandas.PeriodIndex:
    """Years or quarters with the same labels, in the fiscal year of `like` if that counts in the same unit."""
    if isinstance(like, pandas.PeriodIndex) and periods.freqstr[0] == like.freq.base.freqstr[0]:
        return pandas.PeriodIndex.from_ordinals(periods.asi8, freq=like.freq.base)
    return periods


def _phase(periods: pandas.PeriodIndex) -> int:
    """Where periods of several units start: 0 for half-years from January, 1 for those from April."""
    return int(periods.asi8[0] % periods.freq.n) if len(periods) else 0


def holding(periods: pandas.PeriodIndex, like: pandas.PeriodIndex, side: str = "start") -> pandas.PeriodIndex:
    """The periods of the calendar of `like` that hold one `side` of each of `periods`."""
    units = periods.asfreq(like.freq, side).asi8
    return pandas.PeriodIndex.from_ordinals(units - (units - _phase(like)) % like.freq.n, freq=like.freq)


def same_calendar(periods: pandas.PeriodIndex, like: pandas.PeriodIndex) -> bool:
    """Whether two indexes cut time into the same periods."""
    return bool(periods.freq == like.freq and _phase(periods) == _phase(like))


def _months(periods: pandas.PeriodIndex) -> int:
    """The months in a period; 0 for weeks and days."""
    return int(_MONTHS_IN.get(periods.freq.base.freqstr[0], 0) * periods.freq.n)


def frequency_name(periods: pandas.Index | None) -> str:
    """Name the frequency of some periods: "annual", "quarterly" and so on, or "undated" for other labels."""
    if not isinstance(periods, pandas.PeriodIndex):
        return "undated"
    return _FREQUENCY_NAMES.get(_months(periods), "daily" if periods.freqstr == "D" else periods.freqstr)


def per_year(index: pandas.Index) -> int | None:
    """How many periods make a year: 1, 2, 4 or 12. None for other periods, and for bare numbers, which may be steps."""
    periods = None if index.dtype.kind in "iuf" else as_periods(index)
    if periods is None or _months(periods) not in _FREQUENCY_NAMES:
        return None
    return 12 // _months(periods)


def ordinals(periods: pandas.Index) -> Array | None:
    """Integers that count periods, or None for labels with no spacing."""
    if isinstance(periods, pandas.PeriodIndex):
        if periods.freq.n == 1:
            return np.asarray(periods.asi8)
        numbers, phases = np.divmod(periods.asi8, periods.freq.n)
        if np.any(phases != _phase(periods)):
            raise DataError(
                f"The {periods.freqstr} periods {periods[0]} and {periods[int(np.argmax(phases != phases[0]))]} are "
                "not a whole number of periods apart. Correct their frequency."
            )
        return np.asarray(numbers)
    return np.asarray(periods, dtype=np.int64) if periods.dtype.kind in "iu" else None


def at_ordinals(numbers: Array, like: pandas.Index) -> pandas.Index:
    """The inverse of `ordinals`."""
    if isinstance(like, pandas.PeriodIndex):
        return pandas.PeriodIndex.from_ordinals(numbers * like.freq.n + _phase(like), freq=like.freq).rename(like.name)
    return pandas.Index(numbers, name=like.name)


def clock(periods: pandas.Index) -> Array:
    """Return the integers that count the periods, as `ordinals` does, but refuse labels that have no time order."""
    numbers = ordinals(periods)
    if numbers is None:
        raise DataError(
            f"Time order matters here, but {str(periods[0])!r} is not a period. "
            "Index the rows by years, quarters such as 2020Q1, months, dates or consecutive integers in order."
        )
    return numbers


def following(periods: pandas.Index, steps: int) -> pandas.Index:
    """The next periods after sorted `periods`."""
    return at_ordinals(clock(periods)[-1] + np.arange(1, steps + 1), periods)


def by_period(values: Array, time: Array) -> tuple[Array, Array, Array]:
    """The periods in which some rows have a value, in order; the first value of each; and whether it has others."""
    present = ~pandas.isna(values)
    periods, first, own = np.unique(time[present], return_index=True, return_inverse=True)
    values = values[present]
    return periods, values[first], np.bincount(own, values != values[first][own]) > 0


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
    return int(clock(holding(found, like, side) if isinstance(found, pandas.PeriodIndex) else found)[0])
