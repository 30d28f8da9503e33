"""What a provision reads of each loan besides its PD, and how it treats a tape's odd rows."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, UnusedInputWarning, warn
from defaultcycle.files import as_dates
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook.provision.clock import ROUNDING, Clock, snapped, years_between
from defaultcycle.tables.columns import Column, typed_column
from defaultcycle.tables.headers import columns_for, units_in
from defaultcycle.tables.schema import BOOK

#: The stage of a loan in default.
DEFAULTED_STAGE = 3
#: Beyond so many days past due, IFRS 9 presumes a significant increase in risk (5.5.11), and default (B5.5.37).
DAYS_FOR_STAGE_2, DAYS_FOR_DEFAULT = 30, 90
#: The ways to repay, in the order of their codes.
SCHEDULES = ("bullet", "linear", "annuity")
#: A date may lie so many years past the longest maturity, since the clock's start trails the day a loan was made.
_EXTRA_YEARS_FOR_DATES = 2
#: Systems write a date from this one on, such as 9999-12-31, for a facility that has no end.
_NO_END = np.datetime64("2099-01-01")
#: The year in which a maturity is counted if it is given as a span of time: 365.25 days.
_YEAR = np.timedelta64(int(365.25 * 24), "h")
#: A stage may be written as 2, 2.0, "S2" or "Stage 2". The pattern captures the digit.
_STAGE_PATTERN = r"(?:s|stage)?[\s_-]*(\d)(?:\.0*)?"
_TRUTHS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "y": 1, "0": 0, "0.0": 0, "false": 0, "no": 0, "n": 0}
#: The columns whose absence the summary states.
_STATED = ("stage", "lgd", "eir", "amortisation", "prepayment", "undrawn", "ccf")


class Treatment(NamedTuple):
    """What was done `about` some odd rows, with the number of their `loans` and their drawn `exposure`."""

    about: str
    rule: str
    loans: int
    exposure: float


@dataclass(frozen=True)
class Terms:
    """A portfolio's terms at the time of the `clock`. Each array has an entry for each row."""

    clock: Clock
    #: Whether every loan is provided for over its lifetime.
    cecl: bool
    count: Array
    exposure: Array
    #: The undrawn amount times its credit conversion factor.
    commitment: Array
    lgd: Array
    lgd_cycle: Array
    #: The years to maturity. They are 0 or less if it has passed, and NaN if there is none.
    years: Array
    stage: Array
    eir: Array
    #: The position of the way to repay among `SCHEDULES`.
    schedule: Array
    prepayment: Array

    @classmethod
    def read(cls, book: Book, clock: Clock, in_default: Array, cecl: bool) -> "Terms":
        """Read a portfolio. Rows that `in_default` flags are put in stage 3."""
        stage = np.maximum(given_stages(book), stages_by_days(book))
        stage = np.where(in_default, np.int8(DEFAULTED_STAGE), stage)
        commitment = _commitments(book, cecl)
        matters = (stage != DEFAULTED_STAGE) & ((book.exposure > 0) | (commitment > 0))
        schedule = _positions(book, "amortisation", "(.*)", SCHEDULES, matters & (book.exposure > 0))
        years = _years_to_run(book.given("maturity"), clock, matters)
        arrays = (
            commitment,
            book.lgd,
            book.lgd_cycle,
            years,
            stage,
            _interest_rates(book, matters),
            schedule,
            book.numbers("prepayment", matters),
        )
        return cls(clock, cecl, *np.broadcast_arrays(book.count, book.exposure, *arrays))

    def take(self, rows: Array | slice) -> "Terms":
        """Return some rows."""
        arrays: dict[str, Any] = {name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def on(self, clock: Clock) -> "Terms":
        """Return the same loans on another clock. Their maturities stay where they are in the calendar."""
        return replace(self, clock=clock, years=self.years - years_between(self.clock.as_of, clock.as_of))

    @property
    def has_term(self) -> Array:
        """Whether each row has a maturity that is still to come."""
        return np.asarray(self.years > ROUNDING)

    @property
    def periods(self) -> Array:
        """The periods to run, N. A loan that is due, or has no end, is taken to run for a year."""
        return snapped(self.clock.per_year * np.where(self.has_term, self.years, 1))

    @property
    def for_life(self) -> Array:
        """Whether each row's provision is its lifetime ECL."""
        return np.asarray(self.cecl | (self.stage > 1))

    @property
    def loss_in_default(self) -> Array:
        """Each row's lgd EAD[1], which is its provision (E2) if it is in default."""
        return np.asarray(self.count * self.lgd * (self.exposure + self.commitment))


def assumptions(book: Book) -> list[str]:
    """Return a sentence for each missing column, which says what was taken in its place."""
    given = book.frame.columns
    missing = [name for name in _STATED if name not in given and (name != "ccf" or "undrawn" in given)]
    return [f"There is no column {name!r}: {BOOK[name].without}." for name in missing]


def treatments(book: Book, terms: Terms) -> list[Treatment]:
    """Return the treatments that touched any row."""
    performing, by_days = terms.stage != DEFAULTED_STAGE, stages_by_days(book)
    optional = book.frame.columns.intersection(["lgd", "eir", "amortisation", "prepayment", "undrawn", "ccf"])
    cancellable = _cancellable(book, book.given("undrawn").floats() > 0) if terms.cecl else False
    rules = {
        "Due or overdue": ("stays owed in full for twelve months", performing & (terms.years <= ROUNDING)),
        "Without an end": ("stays owed in full for twelve months", performing & np.isnan(terms.years)),
        f"Over {DAYS_FOR_STAGE_2} days past due": ("at least stage 2", by_days == 2),
        f"Over {DAYS_FOR_DEFAULT} days past due": ("in default", by_days == DEFAULTED_STAGE),
        "Cancellable commitment": ("no allowance for the undrawn part", cancellable),
        "Interest of 100% or more": ("discounted at that rate", performing & (terms.eir >= 1)),
        "Blank that cannot matter": ("passed over", book.frame[optional].isna().any(axis=1).to_numpy()),
    }
    return [
        Treatment(about, rule, int(terms.count @ rows), float((terms.count * terms.exposure) @ rows))
        for about, (rule, flags) in rules.items()
        if (rows := np.broadcast_to(flags, len(book.frame))).any()
    ]


def given_stages(book: Book) -> Array:
    """Read each row's stage: 1, 2 or 3."""
    return 1 + _positions(book, "stage", _STAGE_PATTERN, ("1", "2", "3"))


def stages_by_days(book: Book) -> Array:
    """Return the stage that each row's days past due imply. A blank is none, and so is a payment in advance."""
    days = book.given("days_past_due").floats()
    return np.asarray(np.int8(1) + (days > DAYS_FOR_STAGE_2) + (days > DAYS_FOR_DEFAULT))


def _positions(book: Book, name: str, pattern: str, choices: tuple[str, ...], matters: Array | bool = True) -> Array:
    """Return the position among the `choices` of what `pattern` captures in each lower-case label, or refuse it.

    The first choice is the default, and stands for a blank in a row where that does not matter.
    """
    if name not in book.frame.columns:
        return np.zeros(1, dtype=np.int8)
    code, labels = pandas.factorize(typed_column(book.frame, name, "the portfolio"))
    matches = [re.fullmatch(pattern, str(label).strip().lower()) for label in labels]
    by_label = [choices.index(match[1]) if match and match[1] in choices else -1 for match in matches]
    positions = np.array([*by_label, 0], dtype=np.int8)[code]
    if (bad := (positions < 0) | ((code < 0) & matters)).any():
        book.given(name).refuse(bad, f"it must be one of {', '.join(choices)}")
    return np.asarray(positions)


def _commitments(book: Book, cecl: bool) -> Array:
    """Return undrawn x ccf. Either may be blank where the other is blank or 0.

    CECL provides nothing for a commitment that is unconditionally cancellable (ASC 326-20-30-11).
    """
    is_open = book.given("undrawn").floats() > 0
    matters = is_open & ~_cancellable(book, is_open) if cecl else is_open
    ccf = book.numbers("ccf", matters)
    return np.asarray(book.numbers("undrawn", book.given("ccf").floats() > 0) * ccf * matters)


def _cancellable(book: Book, is_open: Array) -> Array:
    """Flag the rows whose undrawn amount, if it `is_open`, the lender may cancel."""
    given = book.given("cancellable")
    code, labels = pandas.factorize(given.values)
    flags = np.array([*(_TRUTHS.get(str(label).strip().lower(), -1) for label in labels), -1])[code]
    given.refuse((flags < 0) & is_open, "it must be true or false")
    return np.asarray((flags == 1) & is_open)


def _interest_rates(book: Book, matters: Array) -> Array:
    """Read each row's effective interest rate for a year.

    Rates of 100% and more exist. But if most are so high they are likelier in percent, unless a header gave the unit.
    """
    given, field = book.given("eir"), BOOK["eir"]
    eir, remedy = book.numbers("eir", matters), "give the annual rate as a fraction, not in percent (0.05 for 5%)"
    has_unit = any("share" in units_in(str(name), field.kind) for name in columns_for(field, book.frame.columns))
    if not has_unit and np.sum(eir >= 1) > np.sum((eir > 0) & (eir < 1)):
        given.refuse(eir >= 1, f"{remedy}. If rates are really so high, give them in percent, in a column 'eir_pct'")
    return eir


def _years_to_run(given: Column, clock: Clock, matters: Array | bool) -> Array:
    """Return the years from the reporting date to the end of each loan's last day, or NaN if it has none."""
    if given.values.dtype.kind == "m":  # spans of time
        years, dates = given.values / _YEAR, None
    elif (dates := as_dates(given)) is None:
        years = given.floats()
    else:
        years = np.where(dates >= _NO_END, np.nan, years_between(clock.as_of, dates))
    most = BOOK["maturity"].high
    too_long = (years > most + _EXTRA_YEARS_FOR_DATES * (dates is not None)) & (years < np.inf)
    given.refuse(too_long & matters, f"it must be at most {most} years; give years to run, not months")
    unusable = too_long | np.isinf(years)
    return np.where(unusable, np.nan, years) if unusable.any() else np.asarray(years)


def unread_terms(book: Book, in_default: Array | bool) -> list[UnusedInputWarning]:
    """Return a warning for each term that a provision would read, and that a loss distribution leaves out.

    `in_default` flags the rows that the loss distribution already takes as defaulted. A column that cannot be read is
    passed over, since the loss distribution does not need it.
    """
    warnings = []
    with suppress(DataError):
        stage = np.maximum(given_stages(book), stages_by_days(book))
        if missed := np.sum((stage == DEFAULTED_STAGE) & np.logical_not(in_default)):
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
    with suppress(DataError):
        clock = Clock.of(periods, None)
        years = _years_to_run(book.given("maturity"), clock, matters=False)
        if short := int(np.sum(years * clock.per_year < len(periods) - ROUNDING)):
            warn(
                UnusedInputWarning(
                    f"The loss distribution holds exposure constant to {periods[-1]}, though {short:,} of the "
                    "portfolio's rows reach their maturity before. expected_credit_loss allows for maturities.",
                    name="maturity",
                )
            )
