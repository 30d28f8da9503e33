"""What a history's rates are for: a period of the history, or a year.

A yearly rate r in a history with m periods a year is the rate 1 - (1 - r)^(1 / m) in each, which compounds to r.
"""

import re

import numpy as np
import pandas

from defaultcycle.errors import DataError
from defaultcycle.migration.labels import is_agency
from defaultcycle.report.inputs.histories import keys_of, periods_of, pooled
from defaultcycle.report.inputs.record import Remarks
from defaultcycle.tables.columns import column
from defaultcycle.tables.headers import units_in
from defaultcycle.tables.periods import frequency_name, per_year

#: Few series other than the worst grades default more than this in a year, so such a rate may be in another unit.
_SELDOM_ABOVE = 0.15
#: A title says "annual" of many things, so only these words in it are taken to speak of the rates.
_YEARLY_IN_TITLE = re.compile(r"annuali[sz]ed|annual rates?|per annum", re.IGNORECASE)
#: Names of a share of the stock of loans, which is no flow of defaults.
_STOCK = re.compile(r"delinq|arrears|past.due|overdue|non.?performing|(?<![a-z])np[le]|morosidad", re.IGNORECASE)


def per_period(history: pandas.DataFrame, horizon: str | None, remarks: Remarks) -> pandas.DataFrame:
    """Return the history with each period's own rates, as ``--rate-horizon`` or else its header says."""
    record, periods = remarks.file("history"), periods_of(history)
    columns, year = record.columns_as("default_rate"), per_year(periods)
    header = " ".join(f"{name} {record.header(name)}" for name in columns)
    stated = units_in(header, "fraction").get("horizon")
    if horizon == "year" and year is None:
        raise DataError(
            f"--rate-horizon year needs a history by year, quarter or month, but it is {frequency_name(periods)}."
        )
    if horizon is None and columns and year not in (None, 1):
        if (stated and stated.size == 1) or _YEARLY_IN_TITLE.search(" ".join(record.reading["titles"])):
            horizon = "year"
        elif _STOCK.search(header):
            remarks.doubt(
                "stock",
                f"The history's {columns[0]!r} sounds like a share of the stock, but is taken for each period's new "
                "defaults. If it is nearer a year's, pass --rate-horizon year; to confirm, --rate-horizon period.",
            )
    if horizon is None and stated and stated.size not in (1, year):
        remarks.doubt(
            "horizon",
            f"The history's header speaks of rates {stated.name}, but they are taken as {frequency_name(periods)}. "
            "Convert them, or confirm with --rate-horizon period.",
        )
    if horizon == "year" and year is not None and year > 1:
        if "defaults" in history:
            remarks.guess(
                "horizon",
                "rates",
                "With --rate-horizon year, the history's counts are taken for a year's, and fitted as rates.",
            )
            history = history.assign(default_rate=history["defaults"] / history["obligors"]).drop(columns="defaults")
        rates = column(history, "default_rate").floats()
        column(history, "default_rate").refuse(
            rates > 1, "it must be a fraction; if it is in percent, pass --percent default_rate"
        )
        history = history.assign(default_rate=1 - (1 - rates) ** (1 / year))
        remarks.notes.append(
            f"The history's rates are for a year, and are converted to {frequency_name(periods)} ones that compound to "
            "them."
        )
    span = "a year" if horizon == "year" or year == 1 else "a period"
    record.taken |= {name: ("default_rate", f"{record.taken[name][1].split(',')[0]}, {span}") for name in columns}
    if columns:
        _check_size(history, year or 1, horizon, remarks)
    return history


def _check_size(history: pandas.DataFrame, year: int, horizon: str | None, remarks: Remarks) -> None:
    """Warn of rates that are only plausible in another unit, and of a unit in the file's title that was not applied."""
    record = remarks.file("history")
    are_fractions = all(record.taken[name][1].startswith("fractions") for name in record.columns_as("default_rate"))
    if "default_rate" not in history or not (column(history, "default_rate").floats() <= 1).any():
        return
    if are_fractions and (unit := units_in(" ".join(record.reading["titles"]), "fraction").get("share")):
        remarks.doubt(
            "unit",
            f"The history's title says {unit.name}, but its rates are read as fractions. Put the unit in the column's "
            "name or, for percent, pass --percent default_rate.",
        )
    means = history.groupby(keys_of(history) or np.zeros(len(history)), observed=True)["default_rate"].mean()
    if "rating" in history:  # The worst grades do default so often, so the better half decide.
        are_junk = all(map(is_agency, history["rating"].dropna().unique())) and year == 1
        means = means[means <= means.median()].iloc[: 0 if are_junk else None]
    yearly = 1 - (1 - min(means.max(), 1)) ** year if len(means) else 0.0
    remedies = ["are in percent, pass --percent default_rate"] * are_fractions
    remedies += ["are for a year, pass --rate-horizon year"] * (year > 1 and horizon is None)
    if yearly > _SELDOM_ABOVE and remedies:
        whose = f"of {means.idxmax()!r} " if keys_of(history) else ""
        remarks.doubt(
            "default rate",
            f"As read, the history's default rates {whose}come to {yearly:.0%} a year. If they "
            f"{'. If they '.join(remedies)}.",
        )


def yearly_average(history: pandas.DataFrame) -> float:
    """Return the mean over the periods of the history's pooled default rate, compounded to a year."""
    totals = pooled(history, [])
    rates = totals["defaults"] / totals["obligors"] if "defaults" in totals else totals["default_rate"]
    return float(1 - (1 - rates.mean()) ** (per_year(periods_of(history)) or 1))
