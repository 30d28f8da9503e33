"""Rating migrations for the report, and the default history that they hold."""

from dataclasses import dataclass

import pandas

from defaultcycle import migration
from defaultcycle.migration.scale import default_label
from defaultcycle.report.files import need
from defaultcycle.tables.columns import column
from defaultcycle.tables.periods import kind


@dataclass(frozen=True)
class Ratings:
    """Migration `counts` by period; any recession `flags` by period; a default `history` by grade; and a note."""

    counts: pandas.DataFrame
    flags: pandas.Series | None
    history: pandas.DataFrame
    notes: list[str]

    @classmethod
    def read(cls, table: pandas.DataFrame) -> "Ratings":
        """From counts, or from rating histories, whose default history is of annual cohorts."""
        need(table, "migrations", "period", *(["rating_to"] if "rating_from" in table else ["id", "rating"]))
        notes = []
        if "rating_from" in table:
            counts = cohorts = table.assign(count=table.get("count", 1))
        else:
            spacing = kind(pandas.Index(table["period"]))
            events = {"frequency": "Q", "end": table["period"].max().asfreq("Q")} if spacing == "daily" else {}
            counted = migration.counts(table, date="period", **events)
            counts = cohorts = counted.table
            if spacing in ("quarterly", "monthly", "daily"):
                cohorts = migration.counts(table, date="period", **events | {"frequency": "Y"}).table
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
            periods = periods.asfreq("Q") if kind(periods) == "daily" else periods
            flags = pandas.Series(column(table, "recession").flags(), periods).groupby(level=0).max()
        return cls(counts, flags, _history(cohorts), notes)


def _history(counts: pandas.DataFrame) -> pandas.DataFrame:
    start, end, number = (column(counts, name).labels() for name in ("rating_from", "rating_to", "count"))
    default = default_label(set(start) | set(end), None, set(end) - set(start))
    rows = {
        "period": counts["period"].array,
        "rating": start,
        "obligors": number,
        "defaults": number * (end == default),
    }
    return pandas.DataFrame(rows)[start != default].groupby(["period", "rating"], as_index=False).sum()
