"""The report's inputs, brought to one shape."""

from dataclasses import dataclass, field

import numpy as np
import pandas

from defaultcycle import datasets
from defaultcycle.errors import DataError
from defaultcycle.tables.columns import column
from defaultcycle.tables.periods import dates_of


@dataclass
class Inputs:
    """`history` has a ``period`` column; ``defaults`` and ``obligors``, or ``default_rate``; and maybe ``rating``."""

    history: pandas.DataFrame
    portfolio: pandas.DataFrame
    sources: dict[str, str]
    level: float = 0.999
    notes: list[str] = field(default_factory=list)

    @property
    def counts(self) -> bool:
        return "defaults" in self.history

    @property
    def graded(self) -> bool:
        return "rating" in self.history

    @property
    def pd(self) -> str | None:
        """The portfolio's column of long-run PDs, if it has one."""
        return "pd" if "pd" in self.portfolio else None


def _read(path: str) -> pandas.DataFrame:
    try:
        return pandas.read_csv(path)
    except (pandas.errors.EmptyDataError, pandas.errors.ParserError, UnicodeError) as error:
        raise DataError(f"{path} is empty or not a CSV file: {error}") from None


def _history(table: pandas.DataFrame) -> pandas.DataFrame:
    if table.empty:
        raise DataError("The history is empty: it has no rows.")
    periods = dates_of(table)
    if periods is None:
        raise DataError("The history needs a column of periods, such as 'year', 'quarter' or 'date'.")
    needed = ["default_rate"] if "default_rate" in table and "defaults" not in table else ["defaults", "obligors"]
    for name in needed:
        column(table, name, "the history")
    kept = [name for name in (*needed, "rating", "recession") if name in table]
    return table[kept].reset_index(drop=True).assign(period=periods)


def gather(history: str | None, portfolio: str | None) -> Inputs:
    sources = {"history": history or "us_bank_failures", "portfolio": portfolio or "simulated example portfolio"}
    past = _history(datasets.load("us_bank_failures") if history is None else _read(history))
    book = datasets.load("simulated_portfolio") if portfolio is None else _read(portfolio)
    if portfolio is None and "rating" in past:
        book["rating"] = np.resize(past["rating"].dropna().unique(), len(book))
    return Inputs(past, book, sources)
