"""What the report uses in place of a file that it is not given."""

from dataclasses import dataclass, field

import numpy as np
import pandas

from defaultcycle import datasets
from defaultcycle.datasets import simulated


@dataclass(frozen=True)
class Example:
    """`tables` maps a role to its table and to the words that describe it."""

    tables: dict[str, tuple[pandas.DataFrame, str]]
    scenarios: dict[str, pandas.DataFrame] = field(default_factory=dict)
    weights: list[str] = field(default_factory=list)
    regressors: list[str] | None = None
    exclude: list[slice] = field(default_factory=list)


def _dated(name: str) -> pandas.DataFrame:
    return datasets.load(name).rename_axis("period").reset_index()


def banks() -> Example:
    return Example(
        {
            "history": (_dated("us_bank_failures"), "us_bank_failures, FDIC-insured institutions, 1991 to 2011"),
            "portfolio": (simulated.insured_banks(), "a simulated deposit insurer's exposures to 500 banks"),
        }
    )


def ratings() -> Example:
    records = datasets.load("simulated_ratings").rename(columns={"date": "period"})
    return Example({"migrations": (records, "simulated_ratings, simulated rating histories")})


def lending() -> Example:
    """Charge-offs are published at annual rates, so a quarter's is a fourth.

    Left out are the pandemic, and the quarter after the US bankruptcy reform of 2005, which pulled charge-offs forward.
    """
    data = _dated("us_loan_performance")
    rates = data.assign(card=data["card_chargeoff"] / 4, business=data["business_chargeoff"] / 4)
    history = rates.melt("period", ["card", "business"], "segment", "default_rate")
    past = data.set_index("period")["unemployment"]
    quarters, replay = pandas.period_range(past.index[-1] + 1, periods=12), past["2008Q1":"2010Q4"] / past["2007Q4"]
    paths = {"no change": np.ones(len(quarters)), "replay of 2008 to 2010": replay.to_numpy()}
    return Example(
        {
            "history": (history, "us_loan_performance, US banks' card and business charge-offs"),
            "portfolio": (simulated.lending(), "a simulated book of card pools and business loans"),
            "macro": (data[["period", "unemployment"]], "us_loan_performance, US unemployment"),
        },
        {n: pandas.DataFrame({"period": quarters, "unemployment": past.iloc[-1] * path}) for n, path in paths.items()},
        ["0.85", "0.15"],
        ["dlog(unemployment)"],
        [slice("2006Q1", "2006Q1"), slice("2020Q2", "2021Q4")],
    )


def portfolio_for(history: pandas.DataFrame) -> tuple[pandas.DataFrame, str]:
    """The simulated book, with the grades and segments that a history can price."""
    book = datasets.load("simulated_portfolio")
    if "rating" not in history:
        book = book.drop(columns="rating")
    for name in ("rating", "segment"):
        if name in history and not (name in book and book[name].isin(history[name]).all()):
            book[name] = np.resize(sorted(history[name].dropna().unique()), len(book))
    return book, "simulated_portfolio, 1,000 simulated loans"
