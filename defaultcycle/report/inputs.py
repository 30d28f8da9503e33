"""The report's inputs, brought to one shape."""

from dataclasses import dataclass, field

import numpy as np
import pandas

from defaultcycle import datasets, migration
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
    migrations: pandas.DataFrame | None = None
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


def _migrations(table: pandas.DataFrame) -> pandas.DataFrame:
    """Counts by period, from counts or from rating histories."""
    periods = dates_of(table)
    if periods is None:
        raise DataError("The migrations need a column of periods, such as 'quarter' or 'date'.")
    if "rating_from" in table:
        return table.assign(period=periods, count=table.get("count", 1))
    found = migration.counts(table.assign(date=periods)).table
    flags = pandas.Series(column(table, "recession", "the migrations").flags()).groupby(periods).max()
    return found.assign(recession=flags.reindex(found["period"]).to_numpy())


def _annual_history(records: pandas.DataFrame) -> pandas.DataFrame:
    found = migration.counts(records, frequency="Y").table
    found = found.assign(obligors=found["count"], defaults=found["count"] * (found["rating_to"] == "D"))
    history = found.groupby(["period", "rating_from"], observed=True)[["obligors", "defaults"]].sum().reset_index()
    flags = records.groupby(records["date"].dt.asfreq("Y"))["recession"].max()
    return history.rename(columns={"rating_from": "rating"}).assign(recession=flags[history["period"]].to_numpy())


def gather(history: str | None, portfolio: str | None, migrations: str | None, example: str) -> Inputs:
    sources = {"history": history or "us_bank_failures", "portfolio": portfolio or "simulated example portfolio"}
    past = _history(datasets.load("us_bank_failures") if history is None else _read(history))
    moves = None if migrations is None else _migrations(_read(migrations))
    if example == "ratings":
        records = datasets.load("simulated_ratings")
        sources["history"], past, moves = "simulated rating histories", _annual_history(records), _migrations(records)
    book = datasets.load("simulated_portfolio") if portfolio is None else _read(portfolio)
    if portfolio is None and "rating" in past and not book["rating"].isin(past["rating"]).all():
        book["rating"] = np.resize(past["rating"].dropna().unique(), len(book))
    return Inputs(past, book, sources, migrations=moves)
