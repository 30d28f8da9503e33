"""Tables as statistical offices publish them, brought to a row for each period."""

import numpy as np
import pandas

from defaultcycle.errors import DataError
from defaultcycle.migration.labels import key
from defaultcycle.tables.columns import listing
from defaultcycle.tables.headers import snake_case
from defaultcycle.tables.periods import as_periods
from defaultcycle.tables.spellings import as_text, spelt

#: Columns that name a macro series, in order of preference.
_MACRO_SERIES = ("indicator_name", "series_name", "indicator", "series", "variable")
#: Columns that name a series of any sort, default rates included.
_SERIES = (*_MACRO_SERIES, "rating", "grade", "segment", "sector")
#: Columns that hold a series' values in a long table.
_VALUES = ("value", "obs_value")
#: Fewer columns that are named like periods may be a coincidence.
_FEWEST_ACROSS = 3


def unpacked(table: pandas.DataFrame) -> pandas.DataFrame:
    """Eurostat's first column, such as ``freq,unit,geo\\TIME_PERIOD``, as a column for each of its parts."""
    first = str(table.columns[0])
    names = first.removesuffix("_time_period").removesuffix("_time").split("_")
    if first.endswith(("_time_period", "_time")) and _is_text(table[first]):
        parts = table[first].astype(str).str.split(",", expand=True)
        if parts.shape[1] > 1:
            names = names if len(names) == parts.shape[1] else [*(f"part_{n}" for n in parts.columns[1:]), names[-1]]
            return parts.set_axis(names, axis=1).join(table.drop(columns=first))
    return table


def rows_where(table: pandas.DataFrame, name: str, values: list[str], role: str) -> pandas.DataFrame:
    """The rows whose column `name` has one of the `values`, in any letter case. `role` names the table."""
    keys = table[name].astype(object).map(key)
    if lacking := [value for value in values if not (keys == key(value)).any()]:
        raise DataError(
            f"No row of the {role} has {name}={lacking[0]}; it has {listing(table[name].dropna().unique())}."
        )
    return table[keys.isin(list(map(key, values)))]


def by_scenario(table: pandas.DataFrame) -> dict[str, pandas.DataFrame]:
    """Split a table by its column ``scenario``. Rows that end before all the others start are their common past."""
    labels = table["scenario"].astype(object).ffill().map(as_text)
    parts = {label: rows.drop(columns="scenario") for label, rows in table.groupby(labels, sort=False)}
    for label, past in parts.items() if "period" in table and len(parts) > 1 else ():
        if past["period"].max() < table["period"][labels != label].min():
            return {str(other): pandas.concat([past, rows]) for other, rows in parts.items() if other != label}
    return {str(label): rows for label, rows in parts.items()}


def _is_text(values: pandas.Series) -> bool:
    return values.dtype.kind in "OUT" and not isinstance(values.dtype, pandas.PeriodDtype)


def _varying(table: pandas.DataFrame) -> list[str]:
    return [name for name, values in table.items() if _is_text(values) and values.nunique() > 1]


def choose_rows(table: pandas.DataFrame) -> str:
    """How to keep one series of a table that holds several."""
    if not (names := _varying(table)):
        return "keep one row."
    return f"choose its rows by {listing(names, 4)}, as in --where {names[0]}={table[names[0]].dropna().iloc[0]!r}."


def periods_down(table: pandas.DataFrame, role: str) -> pandas.DataFrame:
    """A table with its periods across, turned; any other as it is."""
    across = {name: text for name in table.columns if spelt(text := name.split("_yr")[0]) is not None}
    if len(across) < _FEWEST_ACROSS or "period" in table:
        return table
    labels = table.drop(columns=list(across))
    named = [name for name in (*_SERIES, *(_varying(labels) if role == "history" else ())) if name in labels]
    names = next((labels[name] for name in named if labels[name].is_unique), None)
    if names is None and len(table) > 1:
        raise DataError(f"The {role} holds {len(table):,} series with the periods across; {choose_rows(labels)}")
    single = "default_rate" if role == "history" else "value"
    values = table[list(across)].astype(float).T.set_axis([single] if names is None else map(snake_case, names), axis=1)
    turned = values.assign(period=as_periods(np.array(list(across.values()), dtype=object)))
    return turned.set_axis(pandas.RangeIndex(1, len(turned) + 1))


def series_across(table: pandas.DataFrame) -> pandas.DataFrame:
    """A long table, with a row for each period and series, as a column for each series; any other as it is."""
    series, value = (next((name for name in names if name in table), None) for names in (_MACRO_SERIES, _VALUES))
    if series is None or value is None or "period" not in table or table.duplicated(["period", series]).any():
        return table
    return table.pivot(index="period", columns=series, values=value).rename(columns=snake_case).reset_index()
