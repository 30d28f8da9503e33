"""The reporting date, at the end of which a provision's clock starts; and a tape's snapshots at several such dates.

Time is counted in calendar months, each a twelfth of a year, and a day is its share of its month.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError, PlausibilityWarning, UnusedInputWarning, warn
from defaultcycle.files import as_dates
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.outlook.law import MAX_STEPS
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, as_frame, distinct, listing, per_row, show, typed_column
from defaultcycle.tables.headers import columns_for
from defaultcycle.tables.schema import BOOK

#: A number of periods this close to a whole one is that one, but for rounding.
ROUNDING = 1e-9


def snapped(periods: Any) -> Array:
    """Return numbers of periods, with those that are whole but for rounding made whole."""
    whole = np.rint(periods)
    return np.asarray(np.where(np.abs(periods - whole) < ROUNDING, whole, periods))


def years_between(start: Any, ends: Any) -> Array:
    """Return the years from the end of the day `start` to the ends of other days. It is NaN for a missing one."""

    def months(days: Any) -> Any:
        month = days.astype("datetime64[M]")
        first, following = month.astype("datetime64[D]"), (month + 1).astype("datetime64[D]")
        return month.astype(float) + (days - first + 1) / (following - first)

    return np.asarray((months(ends) - months(start)) / 12)


@dataclass(frozen=True)
class Clock:
    """An outlook's periods, of which `per_year` make a year, start after the day `eve`. The provision is `as_of`."""

    per_year: int
    eve: np.datetime64
    as_of: np.datetime64

    @classmethod
    def of(cls, periods: pandas.Index, as_of: np.datetime64 | None, of_tape: np.datetime64 | None = None) -> "Clock":
        """Start the clock at `as_of`, or else at the tape's own date, or else with the `periods`."""
        per_year = calendar.per_year(periods)
        if per_year is None:
            raise DataError(
                f"A provision needs to know how long a period is, but the outlook's are {listing(periods, 3)}. Index "
                "the history, or the rates of Outlook.from_paths, by year, half-year, quarter or month."
            )
        eve = np.datetime64(periods[0].start_time.date(), "D") - 1
        if as_of is not None and as_of < eve:
            raise DataError(
                f"as_of is {as_of}, before the history's end, {eve}. Give a later date, or end the history earlier."
            )
        if as_of is None and of_tape is not None and of_tape < eve:
            message = (
                f"The portfolio's reporting_date, {of_tape}, is before the history's end, so the provision is as of "
                f"{eve}. For that earlier date, end the history before it."
            )
            warn(PlausibilityWarning(message, check="reporting date"))
        clock = cls(per_year, eve, max(eve, eve if of_tape is None else of_tape) if as_of is None else as_of)
        if clock.gap > MAX_STEPS:
            raise DataError(
                f"The reporting date, {clock.as_of}, is over {MAX_STEPS:,} periods after the history; correct it."
            )
        return clock

    @property
    def gap(self) -> float:
        """The periods from the outlook's start to the reporting date, g."""
        return float(snapped(self.per_year * years_between(self.eve, self.as_of)))

    @property
    def skipped(self) -> int:
        """The outlook's periods that are over by the reporting date."""
        return int(self.gap)

    @property
    def first_part(self) -> float:
        """The share of the next period that lies after the reporting date. It is above 0, and at most 1."""
        return 1 - self.gap % 1

    def steps(self, periods: Array) -> Array:
        """Return how many of the outlook's periods are touched by so many `periods` from the reporting date."""
        return np.asarray(np.maximum(np.ceil(periods - self.first_part - ROUNDING), 0).astype(np.int16) + 1)


def read_date(name: str, value: Any) -> np.datetime64 | None:
    """Read an argument that is one date. A period stands for its last day."""
    if value is None:
        return None
    days = as_dates(Column(name, np.array([value], dtype=object), None)) if np.ndim(value) == 0 else None
    if days is None or np.isnat(days[0]):
        raise DataError(f"{name} must be a date, such as 2026-06-30, not {show(value)}.")
    day: np.datetime64 = days[0]
    return day


@dataclass(frozen=True)
class Snapshot:
    """A `portfolio` at one reporting date, its `day`, if it has any; and which `rows` of the tape those are."""

    portfolio: Portfolio
    day: np.datetime64 | None = None
    tape: pandas.DataFrame | None = None
    rows: Array | None = None

    @classmethod
    def of(cls, portfolio: Portfolio, as_of: np.datetime64 | None = None) -> "Snapshot":
        """Keep a tape's rows of its latest reporting date, or of the latest by `as_of`. It warns if it drops any."""
        frame = portfolio.frame if isinstance(portfolio, Book) else as_frame(portfolio)
        if not isinstance(frame, pandas.DataFrame) or len(frame) == 0:
            return cls(portfolio)
        if not (names := columns_for(BOOK["reporting_date"], [*frame.columns, *frame.index.names])):
            return cls(portfolio)
        code, labels = pandas.factorize(typed_column(frame, names[0], "the portfolio"), use_na_sentinel=False)
        given = Column(str(names[0]), np.asarray(labels), frame.index[distinct(code)[1]])  # each date's first row
        days = as_dates(given)
        if days is None or np.isnat(days).all():
            if not given.missing().all():
                warn(
                    UnusedInputWarning(
                        f"The portfolio's {given.name!r} holds no dates, and is not used.", name=given.name
                    )
                )
            return cls(portfolio)
        known = np.sort(pandas.unique(days[~np.isnat(days)]))
        day = known[-1] if as_of is None or as_of < known[0] else known[known <= as_of][-1]
        if len(known) == 1:
            return cls(portfolio, day)
        given.refuse(np.isnat(days), "the tape has several dates, so every row needs its own; fill it in")
        rows = np.flatnonzero((days == day)[code])
        message = (
            f"The portfolio has {len(known)} reporting dates. Its {len(rows):,} rows of {day} are used, and the other "
            f"{len(frame) - len(rows):,} are left out."
        )
        warn(UnusedInputWarning(message, name=given.name))
        return cls(frame.iloc[rows], day, frame, rows)

    def option(self, name: str, value: PerRow) -> PerRow:
        """Return an argument that has a value for each row of the tape, for the rows that are kept."""
        if self.tape is None or np.ndim(value) == 0 or len(value) != len(self.tape):
            return value
        given = per_row(name, value, self.tape.index, self.tape, "the portfolio")
        return Column(given.name, given.values[self.rows], self.portfolio.index)
