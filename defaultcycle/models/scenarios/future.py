"""The regressors of the periods after a sample, from its stored history and a scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, ScenarioConflictWarning, warn
from defaultcycle.models.base.sample import Sample, unusable
from defaultcycle.models.scenarios.ageing import Ageing
from defaultcycle.models.scenarios.calendar_variables import calendar_rule, stored_path
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import absent, column, show, typed_column

#: A scenario that repeats the history may have been rounded to about this share.
_SAME_VALUE = 1e-6


@dataclass(frozen=True)
class Future:
    """`exog` is periods by rows by terms, NaN where unknown. `lacking` says what is unknown first, if anything.

    It `is_scenario` if a scenario gives all that the history does not.
    """

    periods: pandas.Index
    exog: Array
    lacking: str | None
    is_scenario: bool = False

    @classmethod
    def of(
        cls,
        sample: Sample,
        periods: pandas.Index,
        scenario: Any,
        rows: pandas.DataFrame,
        lag: int = 0,
        ageing: Ageing | None = None,
    ) -> "Future":
        """The regressors that `periods` need, dated `lag` periods before them.

        `rows` holds the variables that do not change with time, such as a rating. The others come from the stored
        history and the `scenario`. The formula is evaluated on every pair of a time and a row, from the end of the
        sample on, so that its lags find their values. With `ageing`, the rows have their ages in the first period.
        """
        design = sample.design
        table = None if scenario is None else design.table(scenario)
        if table is not None and len(table) == 0:
            raise DataError("The scenario is empty: it has no rows.")
        end = int(calendar.clock(sample.periods)[-1])
        needed = calendar.clock(periods) - lag
        times = np.arange(min(needed[0], end + 1), max(needed[-1], end) + 1)

        moving = [name for name in design.variables if name not in rows.columns]
        paths = _paths(sample, table, moving, times, must_give_all=needed[-1] > end)
        row_of = np.tile(np.arange(len(rows)), len(times))
        columns = {name: typed_column(rows, name).array[row_of] for name in design.variables if name not in moving}
        columns |= {name: np.repeat(path, len(rows)) for name, path in paths.items()}
        if ageing is not None:
            columns[ageing.name] = ageing.later(rows, times - needed[0]).ravel()
        pairs = pandas.DataFrame(columns, rows.index[row_of])
        exog = design.matrix(pairs, np.repeat(times, len(rows)), "the scenario")
        exog = exog.reshape(len(times), len(rows), -1)[needed - times[0]]
        if not unusable(exog).any():
            return cls(periods, exog, None, scenario is not None)

        # Blame the first gap in a variable's path if there is one, and else the term.
        step, row = np.argwhere(unusable(exog))[0]
        time, name = needed[step], design.names[int(np.argmax(~np.isfinite(exog[step, row])))]
        gaps = np.argwhere(np.transpose([pandas.isna(path[times <= time]) for path in paths.values()]))
        if len(gaps):
            time, name = times[gaps[0, 0]], moving[gaps[0, 1]]
        return cls(periods, exog, f"{name!r} in period {calendar.at_ordinals(np.array([time]), periods)[0]}")

    @staticmethod
    def dates(sample: Sample, table: pandas.DataFrame) -> pandas.Index:
        """A scenario's periods. Only if the sample has no dates either do rows numbered from 0 simply follow it."""
        if sample.made_up:
            return calendar.following(sample.periods, len(table))
        periods, start = sample.periods_of(table), calendar.following(sample.periods, 1)[0]
        if sample.dated and periods is None:
            raise DataError(f"A scenario is matched by date: index it by period, from {start} on.")
        if periods is None or (
            not sample.dated and periods.equals(pandas.RangeIndex(len(table))) and len(table) < start
        ):
            return calendar.following(sample.periods, len(table))
        return periods

    def complete(self) -> Array:
        """`exog`, or an error that says what the scenario lacks."""
        if self.lacking is not None:
            raise DataError(
                f"The forecast to {self.periods[-1]} needs a finite value of {self.lacking}. The scenario (exog=) must "
                "give every period from the end of the sample on, by date."
            )
        return self.exog


def _at(times: Array, periods: Array, values: Array) -> Array:
    """The `values` of some sorted `periods` at other `times`; NaN where there is none."""
    at = np.searchsorted(periods, times)
    found = np.append(periods, times.min(initial=0) - 1)[at] == times
    padded = np.append(values if values.dtype.kind == "f" else values.astype(object), np.nan)
    return np.asarray(padded[np.where(found, at, -1)])


def _paths(
    sample: Sample, table: pandas.DataFrame | None, names: list[str], times: Array, must_give_all: bool
) -> dict[str, Array]:
    """Some variables at `times`, NaN where unknown.

    Up to the end of the sample they are the stored history. After it they are the scenario `table` where that has a
    value, else any stored rows that have no response yet, and else what the calendar fixes.
    """
    end = int(calendar.clock(sample.periods)[-1])
    stored = {name: stored_path(sample, name) for name in names}
    known = {name: _at(times, *stored[name]) for name in names}
    rules = {name: rule for name in names if times[-1] > end and (rule := calendar_rule(sample, name))}
    for name, rule in rules.items():
        known[name] = np.where((times > end) & pandas.isna(known[name]), rule(times), known[name])
    if table is None or not names:
        return known
    dates = calendar.clock(Future.dates(sample, table))
    for name in names:
        if name not in table.columns and name not in table.index.names and must_give_all and name not in rules:
            raise absent(name, table.columns, "the scenario")
    found = {name: column(table, name) for name in names if name in table.columns or name in table.index.names}
    several, differing = list[tuple[int, str]](), list[tuple[int, str]]()
    for name, given in found.items():
        periods, values, mixed = calendar.by_period(
            given.values if name in sample.design.keys else given.floats(), dates
        )
        several += [(period, name) for period in periods[mixed]]
        before = _at(periods, *stored[name])
        if values.dtype.kind in "fiu":
            differs = np.abs(values - pandas.to_numeric(before, errors="coerce")) > _SAME_VALUE * np.abs(values)
            differing += [(period, name) for period in periods[differs & (periods <= end)]]
        later = _at(times, periods, values)
        known[name] = np.where((times > end) & pandas.notna(later), later, known[name])

    def first(faults: list[tuple[int, str]]) -> str:
        period, name = min(faults, key=lambda fault: fault[0])
        return f"{show(name)} in period {calendar.at_ordinals(np.array([period]), sample.periods)[0]}"

    if several:
        raise DataError(f"The scenario has several values of {first(several)}; pass one scenario at a time.")
    if differing:
        warn(
            ScenarioConflictWarning(
                f"The scenario differs from the fitted history for {first(differing)}; the history is used.",
                columns=list(dict.fromkeys(name for _, name in differing)),
            )
        )
    return known
