"""The arguments of a fit saved in format 1, rewritten to state what that format left to be inferred.

Its fits found time only in a one-level index or under a usual name, sorted by any integer index, and knew no
half-years. Their formulas saw categories only in the columns on the right, and kept rows with a hidden missing input.
"""

from typing import Any

import numpy as np
import pandas

from defaultcycle.models.formula.design import ArrayDesign
from defaultcycle.tables.periods import TIME_NAMES, as_periods, frequency_name
from defaultcycle.tables.spellings import spelt


def from_format_1(arguments: dict[str, Any]) -> dict[str, Any]:
    """Arguments for `Model.rebuild` that give the model which was saved."""
    if "table" in arguments["design"]:  # published matrices
        return arguments
    design, options = dict(arguments["design"]), dict(arguments["options"])
    shared = "period" in options
    if shared:
        name, labels = options["period"]
        dates = _periods(pandas.Index(labels))
        if dates is not None and not dates.equals(as_periods(labels)):
            options["period"] = (name, dates.to_numpy())
    if "formula" in design:
        time = None if shared else _time(design["data"])
        design |= {"data": _without_categories(design["data"], design["formula"]), "time": time}
        design["keep_incomplete"] = True
    elif not shared:
        design, options = _indexed_by_time(design, options)
    return {**arguments, "design": design, "options": options}


def _periods(labels: pandas.Index) -> pandas.PeriodIndex | None:
    """Labels as periods, where dates six months apart are every other quarter and 2020H1 is no date."""
    dates = as_periods(labels)
    if dates is None or isinstance(labels, pandas.PeriodIndex) or frequency_name(dates) != "half-yearly":
        return dates
    read = [spelt(str(label)) for label in labels]
    days = [found[1] for found in read if found is not None and found[0] in ("D", "M")]
    return pandas.DatetimeIndex(days, name=labels.name).to_period("Q") if days else None


def _time(frame: pandas.DataFrame) -> pandas.Index:
    rows = frame.index
    names = {str(name).strip().lower(): name for name in frame.columns}
    columns = [pandas.Index(frame[names[name]]) for name in TIME_NAMES if name in names]
    columns = [values for values in columns if not values.hasnans]
    bare_numbers = rows.dtype.kind in "iuf" and rows.name is None
    for labels in [*columns, rows] if bare_numbers else [rows, *columns]:
        if (dates := _periods(labels)) is not None:
            return dates
    return rows if rows.is_unique and rows.nlevels == 1 else pandas.RangeIndex(len(rows))


def _without_categories(data: pandas.DataFrame, formula: str) -> pandas.DataFrame:
    """The table with plain labels in its index and in the columns that only the response reads."""
    levels = [data.index.get_level_values(at) for at in range(data.index.nlevels)]
    if any(isinstance(level, pandas.CategoricalIndex) for level in levels):
        plain = [pandas.Index(np.asarray(level), name=level.name) for level in levels]
        data = data.set_axis(pandas.MultiIndex.from_arrays(plain) if len(plain) > 1 else plain[0])
    right = formula.partition("~")[2]
    return data.astype({name: object for name in data.select_dtypes("category") if str(name) not in right})


def _indexed_by_time(design: dict[str, Any], options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Arrays whose index says what their time was, if it would now be read otherwise."""
    endog, exog = design["endog"], design["exog"]
    named = isinstance(exog, pandas.DataFrame)
    frame = exog if named else pandas.DataFrame(index=endog.index)
    time = _time(frame)
    now = ArrayDesign(endog, exog).time(False, ())
    if now.dtype == time.dtype and now.equals(time):
        return design, options
    order = np.argsort(time, kind="stable")
    if exog is not None:
        exog = exog.set_axis(time).iloc[order] if named else np.asarray(exog)[order]
    design = {"endog": endog.set_axis(time).iloc[order], "exog": exog}
    return design, {key: (name, values[order]) for key, (name, values) in options.items()}
