"""Checks for sense. They look at the inputs as they were read, so they catch a misreading whatever its cause."""

import re
from difflib import get_close_matches
from itertools import combinations

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.report.inputs.histories import keys_of, periods_of, pooled
from defaultcycle.report.inputs.record import Remarks
from defaultcycle.tables.columns import listing
from defaultcycle.tables.periods import at_ordinals, clock, ordinal_of, per_year
from defaultcycle.tables.schema import PROVISION, ROLES

#: Columns that may name a borrower.
_BORROWERS = ("customer", "customer_id", "borrower", "borrower_id", "counterparty", "counterparty_id")
#: Names of rates of losses, and not of defaults.
_CHARGE_OFFS = re.compile(r"charge_?off|write_?off|loss_rate|(^|_)nco(_|$)")
#: A name this much like one of ours, by difflib's ratio, is a slip: one wrong letter in six.
_MISSPELT = 0.83
#: A last period is suspect if it has less than this share of the obligors before it, or of the lowest earlier rate.
_SHORTFALL = 0.5
#: So many earlier periods show how low a rate can fall.
_PERIODS_FOR_A_LOW = 8
#: Half of so many expected defaults, or fewer, come by chance about one time in a hundred.
_FEWEST_EXPECTED = 20
#: A scenario's first step is suspect if it leaves the history's range by a jump so many times the history's largest.
_JUMP = 3
#: Values so many times larger or smaller are in another unit. Percent for a fraction gives 100.
_OTHER_UNIT = 20
#: A book with so high a mean PD is likelier to have them in percent.
_HIGHEST_MEAN_PD = 0.3
#: A book with no LGD above this has had fractions divided by 100.
_LOWEST_LGD = 0.01
#: Terms in months are multiples of this, and reach two years. Years to run are seldom all like that.
_TERM_MONTHS = 6


def _within(span: slice, times: Array, periods: pandas.Index) -> Array:
    start = -np.inf if span.start is None else ordinal_of("--exclude", span.start, periods)
    stop = np.inf if span.stop is None else ordinal_of("--exclude", span.stop, periods, "end")
    return np.asarray((times >= start) & (times <= stop))


def without_holes(exclude: list[slice], periods: pandas.Index) -> list[slice]:
    """Return the spans to exclude, less those that name only a hole in the history, of which no model has a row."""
    times = clock(periods)
    every = np.arange(times[0], times[-1] + 1) if per_year(periods) else times
    return [span for span in exclude if _within(span, times, periods).any() or not _within(span, every, periods).any()]


def without_blanks(history: pandas.DataFrame, exclude: list[slice], remarks: Remarks) -> pandas.DataFrame:
    """Leave out the blank rows inside a history, and warn of each series' holes or early end, unless `exclude`d."""
    blank = history[["defaults", "obligors"] if "defaults" in history else ["default_rate"]].isna().any(axis=1)
    if blank.all():
        return history
    periods, time = periods_of(history[~blank]), clock(pandas.Index(history["period"]))
    first, last = clock(periods)[[0, -1]]
    expected = np.arange(first, last + 1) if per_year(periods) else clock(periods)
    for span in exclude:
        expected = expected[~_within(span, expected, periods)]
    known = history.assign(time=time)[~blank]
    gaps: dict[tuple[int, ...], list[str]] = {}
    for label, own in known.assign(one="").groupby(keys_of(history) or ["one"], observed=True)["time"]:
        if len(lacking := np.setdiff1d(expected[expected > own.min()], own)):
            gaps.setdefault(tuple(lacking), []).append(" ".join(map(str, label)))
    for times, labels in gaps.items():
        whose = f" for {listing(labels)}" if keys_of(history) else ""
        effect = "Any pool is of the other series alone" if len(known) > len(periods) else "The fits go without"
        remarks.doubt(
            "hole",
            f"The history has no figures{whose} in {listing(at_ordinals(np.array(times), periods))}. {effect}. Fill "
            "them in, or confirm with --exclude.",
        )
    return history[~(blank & (time >= first) & (time <= last))]


def check_last_period(history: pandas.DataFrame, remarks: Remarks) -> None:
    """Warn if the last period has far fewer obligors than the one before, or a rate far below any earlier one."""
    totals = pooled(history, []).set_index("period").drop(columns="recession", errors="ignore").dropna()
    if len(totals) < 2:
        return
    obligors = totals["obligors"].to_numpy() if "defaults" in totals else np.full(len(totals), np.inf)
    rates = (totals["defaults"] / obligors if "defaults" in totals else totals["default_rate"]).to_numpy()
    lowest = rates[:-1].min()
    is_calm = (
        len(rates) > _PERIODS_FOR_A_LOW and rates[-1] < _SHORTFALL * lowest and lowest > _FEWEST_EXPECTED / obligors[-1]
    )
    if is_calm or obligors[-1] < _SHORTFALL * obligors[-2]:
        sign = (
            "a default rate of less than half any earlier one"
            if is_calm
            else "less than half the obligors of the one before"
        )
        remarks.doubt(
            "last period",
            f"The history's last period, {totals.index[-1]}, has {sign}. The forecast starts from it, so remove it if "
            "it is incomplete.",
        )


def check_scenarios(history: pandas.DataFrame, paths: dict[str, pandas.DataFrame], remarks: Remarks) -> None:
    """Warn of scenarios that are identical, or that do not go on from the regressors' `history`."""
    for one, other in combinations(paths, 2):
        if paths[one].astype(float).equals(paths[other].astype(float)):
            remarks.doubt(
                "identical scenarios", f"The scenarios {one!r} and {other!r} are identical in every regressor."
            )
    for name, path in paths.items():
        for regressor in path.columns:
            past = history[regressor].dropna()
            ahead = path[regressor][path.index > history.index.max()].dropna()
            if len(past) > 1 and len(ahead) and _is_far(past, ahead):
                remarks.doubt(
                    "scenario",
                    f"The scenario {name!r} starts {regressor} at {ahead.iloc[0]:.4g}, but its history runs from "
                    f"{past.min():.4g} to {past.max():.4g} and ends at {past.iloc[-1]:.4g}. Check that both have one "
                    "unit; a value with a percent sign is read as a fraction.",
                )


def _is_far(past: pandas.Series, ahead: pandas.Series) -> bool:
    is_outside = not past.min() <= ahead.iloc[0] <= past.max()
    jumps = abs(ahead.iloc[0] - past.iloc[-1]) > _JUMP * past.diff().abs().max()
    is_small = 0 < ahead.abs().max() < past.abs().median() / _OTHER_UNIT and abs(past.iloc[-1]) > _OTHER_UNIT * abs(
        ahead.iloc[0]
    )
    return bool((is_outside and jumps) or is_small or ahead.abs().median() > _OTHER_UNIT * past.abs().max())


def check_portfolio(book: pandas.DataFrame, remarks: Remarks) -> None:
    """Warn of labels that repeat, of columns that are nearly ours, and of values that suit another unit better."""
    shared = [name for name in ("id", *_BORROWERS) if name in book and book[name].dropna().duplicated().any()]
    if shared and ("obligor" not in book or shared[0] == "id"):
        again = book[shared[0]].dropna()
        remarks.doubt(
            "repeated id",
            f"Some of the portfolio's rows share their {shared[0]}, such as "
            f"{listing(again[again.duplicated()].unique(), 3)}, "
            "but each counts as a loan of its own. If they are one borrower's loans, name the column with "
            "--column obligor=NAME; if they are copies, remove them.",
        )
    record = remarks.file("portfolio")
    for name, field in ROLES["portfolio"].items():
        matters = (
            field.without
            and name not in book
            and ("maturity" in book or name not in PROVISION.keys() - {"maturity", "stage"})
        )
        alike = [own for own in record.unused if name in own.split("_")] + get_close_matches(
            name, record.unused, 1, _MISSPELT
        )
        if matters and alike:
            without = field.without[0].upper() + field.without[1:]
            remarks.unused(
                alike[0], f"{without}. To use the portfolio's {alike[0]!r}, pass --column {name}={alike[0]}."
            )
    history = remarks.file("history")
    of_losses = [name for name in history.columns_as("default_rate") if _CHARGE_OFFS.search(name)]
    if of_losses and "lgd_cycle" in book and book["lgd_cycle"].astype(bool).any():
        remarks.doubt(
            "lgd_cycle",
            f"The history's {of_losses[0]!r} sounds like a rate of losses, which holds the LGD's cycle already. The "
            "portfolio's lgd_cycle then counts it twice; set it to 0.",
        )
    units = dict(record.taken.values())
    numbers = book.select_dtypes("number")
    if (
        units.get("pd") == "fractions"
        and "pd" in numbers
        and (mean := book["pd"][book["pd"] < 1].mean()) > _HIGHEST_MEAN_PD
    ):
        remarks.doubt("pd", f"The portfolio's PDs average {mean:.0%}. If they are in percent, pass --percent pd.")
    if "lgd" in numbers and 0 < book["lgd"].max() <= _LOWEST_LGD:
        remarks.doubt(
            "lgd", "No LGD of the portfolio is above 1%. If they were fractions already, leave out --percent lgd."
        )
    years = (
        numbers["maturity"].dropna()
        if "maturity" in numbers and units.get("maturity", "").endswith("dates")
        else np.empty(0)
    )
    if (
        len(years)
        and (years % _TERM_MONTHS == 0).all()
        and 4 * _TERM_MONTHS <= years.max() <= PROVISION["maturity"].high
    ):
        remarks.doubt(
            "maturity",
            f"The portfolio's maturities, {listing(np.unique(years), 4)}, are read as years but look like terms in "
            "months. To settle it, name the column maturity_months or maturity_years.",
        )
