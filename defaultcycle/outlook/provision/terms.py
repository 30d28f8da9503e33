"""What a provision reads of each loan besides its PD, and the exposure at default that follows.

With N, m and i as in (E1), the share of the drawn exposure that is still owed when period t starts is

    bullet:   B[t] = 1
    linear:   B[t] = 1 - (t - 1) / N                                           (1)
    annuity:  B[t] = (1 - (1 + i)^(t - 1 - N)) / (1 - (1 + i)^-N)

The credit conversion factor `ccf` is the share of an undrawn commitment that is drawn by the time of default, and
`prepayment` is the share of a loan that is repaid early in a year. So the exposure at default is

    EAD[t] = (exposure B[t] + undrawn ccf) (1 - prepayment)^((t - 1) / m).     (2)

It leaves out the interest that accrues in period t.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, UnusedInputWarning, warn
from defaultcycle.files import as_dates
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, listing
from defaultcycle.tables.headers import columns_for, units_in
from defaultcycle.tables.schema import BOOK

#: The stage of a loan in default.
DEFAULTED_STAGE = 3
#: The longest maturity in years. A larger number is far more likely to be months.
_MOST_YEARS = BOOK["maturity"].high
#: A date may lie so many years further off, since the outlook's start trails the day on which a loan was made.
_EXTRA_YEARS_FOR_DATES = 2
#: The year in which a maturity is counted if it is given as a span of time: 365.25 days.
_YEAR = np.timedelta64(int(365.25 * 24), "h")
#: A number of periods this close to a whole one is that one, but for rounding.
_ROUNDING = 1e-9
#: Stands for a rate of 0, at which the annuity in (1) is 0 / 0 and tends to linear. It moves the twelfth digit.
_NO_INTEREST = 1e-15
#: The ways to repay in (1).
_SCHEDULES = ("bullet", "linear", "annuity")
#: A stage may be written as 2, 2.0, "S2" or "Stage 2". The pattern captures the digit.
_STAGE_PATTERN = r"(?:s|stage)?[\s_-]*(\d)(?:\.0*)?"
#: The columns whose absence the summary states.
_STATED = ("stage", "lgd", "eir", "amortisation", "prepayment", "undrawn", "ccf")


@dataclass(frozen=True)
class Terms:
    """A portfolio's terms. Each array has an entry for each row."""

    book: Book
    #: The number of periods in a year, m.
    per_year: int
    #: The number of periods to run, N.
    periods: Array
    stage: Array
    eir: Array
    #: The position of the way to repay among `_SCHEDULES`.
    schedule: Array
    prepayment: Array
    #: The undrawn amount times its credit conversion factor.
    commitment: Array

    @classmethod
    def read(cls, portfolio: Portfolio, periods: pandas.Index, in_default: Callable[[Book], Array]) -> "Terms":
        """Read a portfolio for an outlook over `periods`. Rows that `in_default` flags are put in stage 3."""
        book, per_year = Book.read(portfolio), _periods_a_year(periods)
        stage = np.where(in_default(book), DEFAULTED_STAGE, _stages(book.given("stage")))
        schedule = _schedules(book.given("amortisation"))
        eir = _interest_rates(book)
        commitment = book.numbers("undrawn") * book.numbers("ccf")
        prepayment = book.numbers("prepayment")
        to_run = per_year * _maturities(book.given("maturity"), periods, stage == DEFAULTED_STAGE)
        to_run = np.where(np.abs(to_run - np.rint(to_run)) < _ROUNDING, np.rint(to_run), to_run)
        return cls(book, per_year, *np.broadcast_arrays(to_run, stage, eir, schedule, prepayment, commitment))

    @property
    def assumptions(self) -> list[str]:
        """A sentence for each missing column, which says what was taken in its place."""
        given = self.book.frame.columns
        missing = [name for name in _STATED if name not in given and (name != "ccf" or "undrawn" in given)]
        return [f"There is no column {name!r}: {BOOK[name].without}." for name in missing]

    @cached_property
    def loss_in_default(self) -> Array:
        """Each row's lgd EAD[1], which is its provision (E2) if it is in default."""
        return np.asarray(self.book.count * self.book.lgd * (self.book.exposure + self.commitment))

    def loss_on_default(self, rows: Array, steps: int) -> Array:
        """Return f[t] lgd EAD[t] of (E1), for all the loans in each of the `rows`. The shape is (rows, steps)."""
        book = self.book
        elapsed = np.arange(steps)  # t - 1
        at_default = book.exposure[rows, None] * self._balances(rows, elapsed) + self.commitment[rows, None]
        at_default *= (1 - self.prepayment[rows, None]) ** (elapsed / self.per_year)  # (2)
        before_maturity = np.clip(self.periods[rows, None] - elapsed, 0, 1)
        return np.asarray((book.count[rows] * book.lgd[rows])[:, None] * before_maturity * at_default)

    def discount(self, rows: Array, steps: int) -> Array:
        """Return 1 / (1 + i)^t of (E1), with shape (rows, steps)."""
        return np.asarray(np.exp(-np.arange(1, steps + 1) * self._log_rate(rows)))

    def _log_rate(self, rows: Array) -> Array:
        """Return log(1 + i), with shape (rows, 1)."""
        return np.asarray(np.log1p(self.eir[rows, None]) / self.per_year)

    def _balances(self, rows: Array, elapsed: Array) -> Array:
        """Return the B[t] of (1), with shape (rows, steps), where `elapsed` holds t - 1."""
        balances = np.ones((len(rows), len(elapsed)))
        n = self.periods[rows, None]
        linear = self.schedule[rows] == _SCHEDULES.index("linear")
        balances[linear] = 1 - elapsed / n[linear]

        annuity = self.schedule[rows] == _SCHEDULES.index("annuity")
        log_rate = self._log_rate(rows[annuity])
        log_rate[log_rate == 0] = _NO_INTEREST
        balances[annuity] = np.expm1((elapsed - n[annuity]) * log_rate) / np.expm1(-n[annuity] * log_rate)
        return balances


def _periods_a_year(periods: pandas.Index) -> int:
    """Return m, or refuse periods whose length is not known."""
    per_year = calendar.per_year(periods)
    if per_year is None:
        raise DataError(
            f"A provision needs to know how long a period is, but the outlook's are {listing(periods, 3)}. Index the "
            "history, or the rates of Outlook.from_paths, by year, half-year, quarter or month."
        )
    return per_year


def _stages(given: Column) -> Array:
    """Read each row's stage: 1, 2 or 3."""
    return 1 + _positions(given, _STAGE_PATTERN, ("1", "2", "3"), "it must be 1, 2 or 3")


def _schedules(given: Column) -> Array:
    """Read each row's way to repay, as its position among `_SCHEDULES`."""
    return _positions(given, "(.*)", _SCHEDULES, f"it must be one of {listing(_SCHEDULES)}")


def _positions(given: Column, pattern: str, choices: tuple[str, ...], problem: str) -> Array:
    """Return the position among the `choices` of what `pattern` captures in each lower-case label, or refuse it."""
    code, labels = pandas.factorize(given.labels())
    matches = [re.fullmatch(pattern, str(label).strip().lower()) for label in labels]
    by_label = [choices.index(match[1]) if match and match[1] in choices else -1 for match in matches]
    positions = np.array(by_label, dtype=np.int8)[code]
    given.refuse(positions < 0, problem)
    return np.asarray(positions)


def _interest_rates(book: Book) -> Array:
    """Read each row's effective interest rate for a year.

    Rates of 100% and more exist. But if most are so high they are likelier in percent, unless a header gave the unit.
    """
    given, field = book.given("eir"), BOOK["eir"]
    eir, remedy = given.numbers(), "give the annual rate as a fraction, not in percent (0.05 for 5%)"
    given.refuse(eir < field.low, remedy)
    has_unit = any("share" in units_in(str(name), field.kind) for name in columns_for(field, book.frame.columns))
    if not has_unit and np.sum(eir >= 1) > np.sum((eir > 0) & (eir < 1)):
        given.refuse(eir >= 1, f"{remedy}. If rates are really so high, give them in percent, in a column 'eir_pct'")
    return eir


def _maturities(given: Column, periods: pandas.Index, defaulted: Array) -> Array:
    """Read and check each row's years to run. A loan in default may lack a maturity, or be past it."""
    years, from_dates = _years_to_run(given, periods)
    given.refuse(np.isnan(years) & ~defaulted, "give the years to run, or a date")
    given.refuse((years <= 0) & ~defaulted, f"it lies in the past, for an outlook that starts in {periods[0]}")
    limit = _MOST_YEARS + _EXTRA_YEARS_FOR_DATES * from_dates
    given.refuse((years > limit) & ~defaulted, f"it must be at most {_MOST_YEARS} years; give years to run, not months")
    return years


def _years_to_run(given: Column, periods: pandas.Index) -> tuple[Array, bool]:
    """Return the years from the start of `periods` to each maturity, and whether the maturities were dates.

    A loan runs to the end of its last day, and each calendar month counts as a twelfth of a year.
    """
    if given.values.dtype.kind == "m":  # spans of time
        return given.values / _YEAR, False
    dates = as_dates(given)
    if dates is None:
        return given.floats(), False
    ends, start = pandas.DatetimeIndex(dates), periods[0].start_time
    months = 12 * (ends.year - start.year) + (ends.month - start.month) + ends.day / ends.days_in_month
    return np.asarray(months / 12, dtype=float), True


def unread_terms(book: Book, in_default: Array | bool) -> list[UnusedInputWarning]:
    """Return a warning for each term that a provision would read, and that a loss distribution leaves out.

    `in_default` flags the rows that the loss distribution already takes as defaulted. A column that cannot be read is
    passed over, since the loss distribution does not need it.
    """
    warnings = []
    with suppress(DataError):
        missed = np.sum((_stages(book.given("stage")) == DEFAULTED_STAGE) & np.logical_not(in_default))
        if missed:
            warnings.append(
                UnusedInputWarning(
                    f"A loss distribution goes by PD alone, so it takes the rows in stage 3 ({missed:,}) for "
                    "performing. Leave them out of it, or give them a pd of 1.",
                    name="stage",
                )
            )
    with suppress(DataError):
        if np.any(book.given("undrawn").floats() > 0):
            warnings.append(
                UnusedInputWarning(
                    "A loss distribution leaves undrawn commitments out. Add undrawn x ccf to its exposure.",
                    name="undrawn",
                )
            )
    return warnings


def warn_of_short_maturities(book: Book, periods: pandas.Index) -> None:
    """Warn if loans mature within a loss distribution's `periods`. Maturities that cannot be read are passed over."""
    per_year = calendar.per_year(periods)
    if per_year is None:
        return
    with suppress(DataError):
        years, _ = _years_to_run(book.given("maturity"), periods)
        short = int(np.sum(years * per_year < len(periods) - _ROUNDING))
        if short:
            warn(
                UnusedInputWarning(
                    f"The loss distribution holds exposure constant to {periods[-1]}, though {short:,} of the "
                    "portfolio's rows reach their maturity before. expected_credit_loss allows for maturities.",
                    name="maturity",
                )
            )
