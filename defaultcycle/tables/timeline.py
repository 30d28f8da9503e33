"""Where a table keeps its time: in the index, in one of its levels, or in a column of any name."""

import re
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import DataError
from defaultcycle.tables.columns import Column, listing
from defaultcycle.tables.periods import TIME_NAMES, as_periods, clock, from_days, per_year
from defaultcycle.tables.spellings import HALF_YEARS, spelt

#: Names of columns that number the parts of a year, finest first, with the parts' frequency and months.
_PARTS = {"month": ("M", 1), "quarter": ("Q", 3), "qtr": ("Q", 3), "half": (HALF_YEARS, 6), "semester": (HALF_YEARS, 6)}
_COUNTERS = (*TIME_NAMES, "time", "t")
#: Numbers under another name can be years only in this range, which holds any credit history or scenario.
_YEARS = (1850, 2150)
#: There must be so many distinct ones, since one or two could be anything.
_FEWEST_YEARS = 3
#: They must fill this share of their span, as counts and amounts hardly ever do.
_FILLED = 0.8
#: Larger numbers can also be dates under any name, as 202001 is.
_LEAST_PACKED = 190_000


def time_of(frame: pandas.DataFrame, ordered: bool) -> pandas.Index:
    """Each row's time: periods if the table has any, else integers that count them, else labels with no order.

    If time is in doubt, that is an error where the rows must be `ordered`, and otherwise the labels have no order.
    """
    rows = frame.index
    labels = rows if rows.is_unique and rows.nlevels == 1 else pandas.RangeIndex(len(rows))
    if (dates := _dated_index(frame, None)) is not None:
        Column(str(dates.name or "index"), np.where(dates.isna(), np.nan, 0), rows).labels()
        return dates
    try:
        dates = _dated_column(frame, None, irregular=ordered)
        dates = as_periods(rows) if dates is None else dates
        return _counted(frame, labels) if dates is None else dates
    except DataError:
        if ordered:
            raise
        return labels.astype(object)


def dates_of(frame: pandas.DataFrame, like: pandas.PeriodIndex) -> pandas.PeriodIndex | None:
    """The periods of rows that are new to a sample with the periods `like`, if they say."""
    dates = _dated_index(frame, like)
    dates = _dated_column(frame, like, irregular=True) if dates is None else dates
    return as_periods(frame.index, like) if dates is None else dates


def with_year(frame: Any, part: str, like: pandas.Index | None = None) -> pandas.PeriodIndex | None:
    """The periods of a column that numbers the parts of a year, if it is one and the table also has the year."""
    if frame is None or _plain(part) not in _PARTS:
        return None
    fields = _fields(frame)
    numbers = next((field for field in fields if field.name == part), None)
    years = [
        field for field in fields if not field.hasnans and (_plain(field.name) == "year" or _is_run_of_years(field))
    ]
    years.sort(key=lambda field: _plain(field.name) != "year")
    if numbers is None or not years or (year := as_periods(years[0])) is None or per_year(year) != 1:
        return None
    frequency, months = _PARTS[_plain(part)]
    codes, values = pandas.factorize(numbers, use_na_sentinel=False)
    place = np.array([_place_in_year(value, months) for value in values])[codes]
    says_only_when_years_end = len(values) == 1 and (like is None or per_year(like) == 1)
    if not place.all() or says_only_when_years_end:
        return None
    starts = (12 * year.asi8 + months * (place - 1)).astype("datetime64[M]")
    periods = from_days(starts, frequency)
    read = as_periods(periods.rename(part).astype(str), like) if like is not None or months == 1 else None
    return periods.rename(part) if read is None else read


def _place_in_year(value: Any, months: int) -> int:
    """The number of a part of the year such as 3, 'Q3' or 'March'; 0 if it is none."""
    if match := re.fullmatch(r"[qmhs]?(\d\d?)(\.0)?", _plain(value)):
        return int(match[1]) if int(match[1]) * months <= 12 else 0
    named = spelt(f"{value} 2000") if months == 1 else None
    return named[1].month if named else 0


def _plain(name: Any) -> str:
    return str(name).strip().lower()


def _fields(frame: pandas.DataFrame) -> list[pandas.Index]:
    """The index's levels and the columns, each under its name. Bare row numbers are none."""
    levels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
    if len(levels) == 1 and frame.index.name is None:
        levels = []
    return levels + [pandas.Index(values, name=name, tupleize_cols=False) for name, values in frame.items()]


def _dated_index(frame: pandas.DataFrame, like: pandas.Index | None) -> pandas.PeriodIndex | None:
    """The index as periods, unless it is of numbers, which are judged together with the columns."""
    return None if frame.index.dtype.kind in "iuf" else as_periods(frame.index, like)


def _is_run_of_years(values: pandas.Index) -> bool:
    if (
        values.dtype.kind not in "iuf"
        or values.isna().all()
        or not _YEARS[0] <= values.min() <= values.max() <= _YEARS[1]
    ):
        return False
    years = values.dropna().unique().to_numpy(dtype=float)
    return bool(np.all(years % 1 == 0) and len(years) >= max(_FEWEST_YEARS, _FILLED * (np.ptp(years) + 1)))


def _read(values: pandas.Index, like: pandas.Index | None, named: bool) -> pandas.PeriodIndex | None:
    """Some values as periods, if they are times. Those that are `named` as times need less proof."""
    if len(values) == 0:
        return None
    if isinstance(values, pandas.CategoricalIndex):
        values = pandas.Index(np.asarray(values), name=values.name)
    if values.dtype.kind in "iuf" and not named and not (_is_run_of_years(values) or values.min() > _LEAST_PACKED):
        return None
    try:
        return as_periods(values, like, strict=True)
    except DataError:
        if named:
            raise
        return None  # labels, of which the first happens to look like a date


def _candidates(frame: pandas.DataFrame, like: Any) -> tuple[list[pandas.PeriodIndex], list[pandas.PeriodIndex]]:
    """The fields that hold times: those whose names say so, best first, and the others. Blanks stay blank."""
    time_names = [*([] if like is None or like.name is None else [_plain(like.name)]), *TIME_NAMES]
    named: list[pandas.PeriodIndex] = []
    others: list[pandas.PeriodIndex] = []
    for field in _fields(frame):
        joined, present = with_year(frame, field.name, like), ~field.isna()
        is_index = frame.index.names == [field.name]
        is_named = joined is not None or _plain(field.name) in time_names
        dates = _read(field[present], like, is_named or is_index) if joined is None else joined
        if dates is not None:
            dates = dates.take(np.where(present, np.cumsum(present) - 1, -1), fill_value=pandas.NaT)
            (named if is_named or is_index else others).append(dates.rename(field.name))
    named.sort(
        key=lambda dates: time_names.index(_plain(dates.name)) if _plain(dates.name) in time_names else len(time_names)
    )
    return named, others


def _dated_column(frame: pandas.DataFrame, like: Any, irregular: bool) -> pandas.PeriodIndex | None:
    """The finest of the columns that hold times, provided that they agree on the rows' order.

    Beside a column that is named as time, another counts only if it divides that one's periods, as a maturity does
    not. It may be spaced otherwise than by whole months only if `irregular`.
    """
    named, others = _candidates(frame, like)
    if like is None:
        others = [dates for dates in others if dates.nunique() > 1 and (irregular or per_year(dates))]
    else:
        others = [dates for dates in others if _continues(dates, like)]
    if named and like is not None and named[0].name == like.name:
        named, others = named[:1], []
    if named:
        others = [dates for dates in others if per_year(dates) and dates.asfreq(named[0].freq).equals(named[0])]
    found = named + others
    complete = [dates for dates in found if not dates.hasnans]
    if not complete:
        for dates in found:
            Column(str(dates.name), np.where(dates.isna(), np.nan, 0), frame.index).labels()
        return None
    finest = max(complete, key=lambda dates: dates.nunique())
    for dates in complete:
        if np.any(np.diff(dates.asi8[np.lexsort((dates.asi8, finest.asi8))]) < 0):
            raise DataError(
                f"The columns {listing([finest.name, dates.name])} both hold times, and disagree on the rows' order. "
                "Make the one that is the period the index."
            )
    return finest


def _continues(dates: pandas.PeriodIndex, like: pandas.PeriodIndex) -> bool:
    """Whether new dates run on from a sample's, as those of a scenario do and loans' maturities do not."""
    if dates.hasnans or dates.freq != like.freq:
        return False
    numbers = np.unique(clock(dates))
    return bool(numbers[0] <= clock(like).max() + 1 and np.all(np.diff(numbers) == 1))


def _counted(frame: pandas.DataFrame, labels: pandas.Index) -> pandas.Index:
    """The time of a table without dates: its row labels, unless a column that counts periods says otherwise."""
    counters = [f for f in _fields(frame) if _plain(f.name) in _COUNTERS and f.dtype.kind in "iu" and f.is_unique]
    shuffled = labels.dtype.kind in "iu" and not labels.is_monotonic_increasing
    if counters and (shuffled or not counters[0].is_monotonic_increasing):
        return counters[0]
    if shuffled:
        raise DataError(
            "Time order matters here, but the table has no dates and its row numbers are out of order. Index it by "
            "period; or call sort_index() if the numbers are the order, or reset_index(drop=True) if the rows are."
        )
    return labels
