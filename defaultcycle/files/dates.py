"""Columns of dates in a file, and in a portfolio. `tables.spellings` reads the dates themselves."""

import datetime
import re
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.files.names import is_date
from defaultcycle.files.values import MISSING, RawColumn
from defaultcycle.tables.columns import Column
from defaultcycle.tables.periods import as_periods
from defaultcycle.tables.spellings import as_text, by_name, looks_like_date, spelt, unambiguous, unpacked

_TIME_OF_DAY = re.compile(r"[ T](?!0?0:00(:00)?$)\d\d?:\d\d")
#: What systems write for a date that never comes.
_NEVER = re.compile(r"[29]999[-/.]?\d\d[-/.]?\d\d( .*)?|\d\d?[-/.]\d\d?[-/.][29]999")
#: How many of a column's first cells show what kind of column it is.
_FIRST_CELLS = 200
#: No smaller number is a year or a date.
_FIRST_YEAR = 1900
#: A column holds periods if more than this share of its first cells are dates. Its other cells are then refused.
_DATED_SHARE = 0.5


def _first_texts(column: RawColumn) -> list[str]:
    return [text for text in RawColumn("", column.cells.iloc[:_FIRST_CELLS]).texts if text.lower() not in MISSING]


def _spellings(column: RawColumn, dayfirst: bool | None) -> tuple[list[int], list[str]]:
    """Which of a column's texts are not missing, and those in spellings that can be read one way only."""
    known = [at for at, text in enumerate(column.texts) if text.lower() not in MISSING]
    texts, remedy = [column.texts[at] for at in known], "Pass dayfirst=True or False (--dayfirst or --monthfirst)."
    return known, unambiguous(
        texts, column.name, dayfirst=dayfirst, place=lambda at: column.place(known[at]), remedy=remedy
    )


def periods_of(column: RawColumn, dayfirst: bool | None, named: bool) -> pandas.PeriodIndex | None:
    """A column as periods, or None if it holds none. Bare numbers count only if its name says that it is a date."""
    start = _first_texts(column)
    dated = [
        looks_like_date(unpacked(text)) if named else looks_like_date(text) and not text.replace(".", "", 1).isdigit()
        for text in start
    ]
    if named and start and all(re.fullmatch(r"\d{4}[-/](\d\d|\d{4})", text) for text in start):
        dated = [looks_like_date(text) for text in by_name(column.name, start)]
    if not start or np.mean(dated) <= _DATED_SHARE:
        return None
    known, texts = _spellings(column, dayfirst)
    frequencies = [(spelt(text) or (None,))[0] for text in texts]
    commonest = max(set(frequencies) - {None}, key=frequencies.count, default="")
    if odd := [at for at, frequency in zip(known, frequencies) if frequency != commonest]:
        raise DataError(
            f"{column.place(odd[0])}, which is not a date like the others. Write it as 2024-01-31, 2024-01 or 2024Q1."
        )
    periods, position = as_periods(texts), np.full(len(column.texts), -1)
    assert periods is not None
    position[known] = np.arange(len(known))
    return periods.take(column.spread(position, -1), allow_fill=True, fill_value=pandas.NaT).rename(column.name)


def days_of(column: RawColumn, dayfirst: bool | None) -> Array | None:
    """A column that is not the period as datetimes, if each cell names one day beyond doubt; else None."""
    named = is_date(column.name)
    if not named and column.cells.dtype.kind in "iuf":
        return None
    start = _first_texts(column)
    if not start or not all(looks_like_date(unpacked(text) if named else text) for text in start):
        return None
    try:
        known, texts = _spellings(column, dayfirst)
    except DataError:
        return None  # it stays text, and `as_dates` says why if it is ever used
    found = [day[1] for day in map(spelt, texts) if day is not None and day[0] == "D"]
    if len(found) < len(texts) or any(map(_TIME_OF_DAY.search, column.texts)):
        return None
    if not named and any(text[:5].isdigit() for text in column.texts):
        return None
    days = np.full(len(column.texts), "NaT", dtype="datetime64[s]")
    days[known] = found
    return column.spread(days, np.datetime64("NaT", "s"))


def _last_day(text: str) -> Any:
    found = spelt(text)
    if found is None:
        return None
    frequency, first = found
    if frequency == "D":
        return first
    period = as_periods([text])
    assert period is not None
    return period[0].end_time.date()


def as_dates(column: Column) -> Array | None:
    """A column's values as ``datetime64[D]``, NaT where missing; or None if it holds no dates.

    Datetimes, date objects, every spelling that `read_table` knows, and a spreadsheet's serial numbers are dates. A
    period, such as 2030Q2 or the year 2030, stands for its last day. Ordinary numbers, such as years to run, are not
    dates. A mixture of the two, and 01/02/2030 where nothing shows the order, raise `DataError`.
    """
    shape, values = column.values.shape, column.values.ravel()
    if values.dtype.kind == "M":
        return column.values.astype("datetime64[D]")
    if values.dtype.kind in "iuf" and not np.any(values >= _FIRST_YEAR):
        return None
    codes, distinct = pandas.factorize(values)
    texts = [_as_text(value) for value in distinct]
    never = np.array([bool(_NEVER.fullmatch(text)) for text in texts], dtype=bool)
    absent = np.array([text.lower() in MISSING for text in texts], dtype=bool) | never
    dated = np.array([looks_like_date(unpacked(text)) for text in texts], dtype=bool)
    if not (dated | never).any():
        return None
    column.refuse(np.append(~dated & ~absent, False)[codes], "other rows hold dates; write them all as dates")
    remedy = "Write the year first, as in 2026-06-01; read_table and the command also take dayfirst (--dayfirst)."
    days = np.full(len(texts), "NaT", dtype="datetime64[D]")
    spellings = unambiguous([text for text, idle in zip(texts, absent) if not idle], column.name, remedy=remedy)
    days[~absent] = [_last_day(text) for text in spellings]
    days[never] = "9999-12-31"
    column.refuse(np.append(np.isnat(days) & ~absent, False)[codes], "it is not a date; correct it")
    return np.asarray(np.append(days, np.datetime64("NaT", "D"))[codes].reshape(shape))


def _as_text(value: Any) -> str:
    if isinstance(value, pandas.Period):
        return str(value.asfreq("D", "end"))
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)[:10]
    return as_text(value)


def joined(columns: dict[str, RawColumn]) -> tuple[list[str], RawColumn] | None:
    """One date column from a year's and a quarter's or a month's, and maybe a day's; and the names of those."""
    part = next((name for name in ("month", "quarter") if name in columns), None)
    if "year" not in columns or part is None or any(re.search(r"\d{4}", text) for text in columns[part].texts):
        return None
    names = ["year", part, *(["day"] if part == "month" and "day" in columns else [])]
    year, rest, *day = (
        pandas.Series(columns[name].labels(), columns[name].cells.index, dtype=object) for name in names
    )
    year = year.where(year.notna() | rest.isna(), year.dropna().reindex(year.index, method="ffill"))  # merged cells
    text = year + ("Q" + rest.str.lstrip("Qq") if part == "quarter" else "-" + rest)
    return names, RawColumn("period", text + "-" + day[0] if day else text)
