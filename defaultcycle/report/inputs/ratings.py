"""Rating migrations for the report, and the default history that they hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle import migration
from defaultcycle.errors import collected
from defaultcycle.migration.scale import GONE, RatingScale, given_order
from defaultcycle.report.inputs.naming import need
from defaultcycle.tables.columns import column
from defaultcycle.tables.periods import frequency_name


@dataclass(frozen=True)
class RatingInputs:
    """Migration `counts` by period; any recession `flags` by period; a default `history` by grade; and a note."""

    counts: pandas.DataFrame
    flags: pandas.Series | None
    history: pandas.DataFrame
    notes: list[str]

    @classmethod
    def read(cls, table: pandas.DataFrame, default: str | None = None) -> "RatingInputs":
        """From counts, or from rating histories, whose default history is of annual cohorts."""
        need(table, "migrations", "period", *(["rating_to"] if "rating_from" in table else ["id", "rating"]))
        notes = []
        if "rating_from" in table:
            counts = cohorts = table.assign(count=table.get("count", 1))
        else:
            spacing = frequency_name(pandas.Index(table["period"]))
            events: dict[str, Any] = (
                {"frequency": "Q", "end": table["period"].max().asfreq("Q")} if spacing == "daily" else {}
            )
            counted = migration.counts(table, date="period", default=default, **events)
            counts = cohorts = counted.table
            if spacing in ("quarterly", "monthly", "daily"):
                yearly: dict[str, Any] = events | {"frequency": "Y"}
                with collected():  # The first count has warned of all but an unfinished year.
                    cohorts = migration.counts(table, date="period", default=default, **yearly).table
                last = counts["period"].max()  # a year that is not over would look calm
                cohorts = cohorts[cohorts["period"] < (last + 1).asfreq("Y")]
            if left_out := [f"{n:,} {cause}" for cause, n in counted.censored.items() if n]:
                notes.append(f"Left out of the migrations: {', '.join(left_out)}.")
            if events:
                notes.append(
                    "The rating records have irregular dates. Each is taken to stand until the next, or the end."
                )
        flags = None
        if "recession" in table:
            periods = pandas.Index(table["period"])
            periods = periods.asfreq("Q") if frequency_name(periods) == "daily" else periods
            flags = pandas.Series(column(table, "recession").flags(), periods).groupby(level=0).max()
        return cls(counts, flags, _history(cohorts, default, notes), notes)


def _history(counts: pandas.DataFrame, default: str | None, notes: list[str]) -> pandas.DataFrame:
    """Obligors and defaults by period and grade. Withdrawals are censored, as they are in rating histories."""
    start, end = (column(counts, name).labels() for name in ("rating_from", "rating_to"))
    number = column(counts, "count").counts()
    scale = RatingScale.of_migrations(start, end, number, default, given_order(counts["rating_to"].dtype))
    origin, target = scale.codes(start), scale.codes(end)
    rated = (origin != GONE) & (target != GONE)
    if number[~rated].any():
        notes.append(f"Left out of the migrations: {number[~rated].sum():,.0f} to or from a withdrawn rating.")
    rows = {
        "period": counts["period"].array,
        "rating": pandas.Categorical.from_codes(np.maximum(origin, 0), scale.states, ordered=True),
        "obligors": number,
        "defaults": number * (target == scale.default),
    }
    at_risk = pandas.DataFrame(rows)[rated & (origin != scale.default)]
    return at_risk.groupby(["period", "rating"], as_index=False, observed=True).sum()
