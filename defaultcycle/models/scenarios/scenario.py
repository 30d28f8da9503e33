"""A formula's regressors in the periods after the sample: from a scenario, a portfolio and the stored history."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, UnusedInputWarning, warn
from defaultcycle.models.base.sample import Sample, level_of
from defaultcycle.models.scenarios.ageing import Ageing, looks_like_an_age
from defaultcycle.models.scenarios.future import Future
from defaultcycle.models.scenarios.past import PastRegressors
from defaultcycle.outlook.law import Beginning, checked_steps
from defaultcycle.outlook.loans import Regressors
from defaultcycle.outlook.long_run import LongRun, Past, SampleLongRun
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, absent, column


def next_periods(sample: Sample, steps: Any) -> pandas.Index:
    """The periods that follow a sample.

    Parameters
    ----------
    sample : Sample
    steps : int
        How many.

    Returns
    -------
    Index
        Their labels or, if the sample's labels are not times, the steps' numbers from 1.
    """
    count = checked_steps(steps)
    if calendar.ordinals(sample.periods) is None:
        return pandas.RangeIndex(1, count + 1, name="step")
    return calendar.following(sample.periods, count)


def warn_of_idle_scenario() -> None:
    warn(UnusedInputWarning("The scenario (exog=) has no effect: it holds no regressor of this model.", name="exog"))


def _has(table: pandas.DataFrame, name: Any) -> bool:
    return name in table.columns or name in table.index.names


class Scenario(Regressors):
    """A variable comes from the scenario `exog` if that has it, else from the portfolio, else from the history.

    An undated `exog` is instead the table of rows to forecast. `levels` are those of the model's ``rho_by``. With
    `by_grade`, loans with their own PDs are still told apart by the formula's columns, if the portfolio has them.

    The outlook follows the `sample`. Its long run is that of the `fitted` one, which is another after ``apply``.
    The variable `age` grows by one in each step.
    """

    def __init__(
        self,
        sample: Sample,
        fitted: Sample,
        steps: Any,
        exog: Any,
        start: Beginning,
        levels: pandas.Index | None = None,
        by_grade: bool = False,
        age: str | None = None,
    ) -> None:
        self.start, self._fitted = start, fitted.numbered()
        self.periods = next_periods(sample, steps)
        self._ageing = None if age is None else Ageing.of(fitted, age)
        self._sample, self._levels, self._by_grade = sample.numbered(), levels, by_grade
        self._table = None if exog is None else sample.design.table(exog)
        self._undated: pandas.DataFrame | None = None
        if self._table is not None and len(self._table) == 0:
            raise DataError("The scenario is empty: it has no rows.")
        labelled = bool(sample.design.keys) or levels is not None
        if self._table is not None and labelled and sample.periods_of(self._table) is None:
            self._undated, self._table = self._table, None
        if self._from_scenario:
            self._future(self._past_of_own_pds.typical_rows)
        elif self._table is not None and self._level_path is None:
            for name in self._macro_names:
                raise absent(name, self._table.columns, "the scenario")
            if not any(_has(self._table, name) for name in sample.design.variables):
                warn_of_idle_scenario()

    @cached_property
    def _history(self) -> pandas.DataFrame:
        """The formula's variables on the sample's rows."""
        return self._sample.design.history.iloc[self._sample.position]

    @cached_property
    def _macro_names(self) -> list[str]:
        """The variables that have one value a period, as macro series do."""
        columns = self._history.drop(columns=self.age_column or []).items()
        return [name for name, values in columns if not self._sample.varies_in_a_period(values.to_numpy())]

    @cached_property
    def _grade_names(self) -> list[str]:
        """The categories that tell a period's rows apart, as a rating does."""
        return [name for name in self._sample.design.keys if name not in self._macro_names]

    @property
    def age_column(self) -> str | None:
        return None if self._ageing is None else self._ageing.name

    @property
    def held_ages(self) -> list[str]:
        return [name for name in self._from_portfolio if self._ageing is None and looks_like_an_age(name)]

    def aged(self, rows: pandas.DataFrame, steps: int) -> tuple[pandas.DataFrame, Array]:
        if self._ageing is None:
            return super().aged(rows, steps)
        ages = self._ageing.later(rows, np.arange(steps))
        is_new = np.diff(ages, axis=0, prepend=-1) != 0
        position = np.maximum.accumulate(np.where(is_new, np.cumsum(is_new).reshape(ages.shape) - 1, 0), axis=0)
        return rows.iloc[np.nonzero(is_new)[1]].assign(**{self._ageing.name: ages[is_new]}), position

    @cached_property
    def _from_scenario(self) -> list[str]:
        """The variables that the scenario gives."""
        names = [name for name in self._sample.design.variables if name not in (*self._grade_names, self.age_column)]
        return [name for name in names if self._table is not None and _has(self._table, name)]

    @cached_property
    def _from_portfolio(self) -> list[str]:
        """The variables that are left for the portfolio to give."""
        return [name for name in self._sample.design.variables if name not in self._from_scenario]

    @cached_property
    def _past(self) -> PastRegressors:
        """The past of a loan that has the model's PDs. All macro variables move, wherever their future comes from.

        If nothing says that the sample's rows are periods, its variables may as well describe loans, and are held.
        """
        sample = self._sample
        in_time = sample.shared or ((sample.dated or sample.design.lagged) and sample.periods.is_unique)
        moving = {*self._from_scenario, *(self._macro_names if in_time else ())}
        return PastRegressors(self._fitted, [name for name in sample.design.variables if name in moving])

    @cached_property
    def _past_of_own_pds(self) -> PastRegressors:
        """The past of a loan that has its own PD. Those variables move whose path over the whole outlook is known.

        They are the scenario's. Without one, the stored history can give a path, as it does for a lag at one step.
        """
        if self._from_scenario or self.start != "last" or not self._past.moving:
            return PastRegressors(self._fitted, self._from_scenario)
        from_history = Future.of(self._sample, self.periods, None, self._past.typical_rows).lacking is None
        return self._past if from_history else PastRegressors(self._fitted, [])

    def long_run(self, stationary: LongRun, past: Callable[[], Past], has_memory: bool) -> LongRun:
        """Choose between a model's `stationary` law and its sample's `past`, as ``outlook/long_run.py`` says.

        A cycle without memory has no start, so under a scenario ``conditional=False`` changes nothing.
        """
        if not (has_memory or self._past.moving):
            return stationary
        if self.start == "stationary" and (has_memory or not self._from_scenario):
            return stationary
        return SampleLongRun(
            regressors=stationary.regressors,
            draws=stationary.draws,
            past=past(),
            stationary=stationary,
            moves_own_pds=has_memory or bool(self._past_of_own_pds.moving),
        )

    def grades(self) -> pandas.DataFrame:
        """One row for each series of a panel: those of the scenario if it names them, else those of the sample."""
        if self._undated is not None:
            return self._undated
        if not self._grade_names:
            return super().grades()
        named = self._table is not None and set(self._grade_names) <= set(self._table.columns)
        rows = (self._table if self._table is not None and named else self._history)[self._grade_names]
        return rows.drop_duplicates().set_index(self._grade_names, drop=False).sort_index()

    def columns(self, frame: pandas.DataFrame, own_pds: bool) -> list[Any]:
        """The portfolio's columns on which a loan's law depends. One that is needed and absent is an error."""
        if self._undated is not None and not frame.equals(self._undated):
            raise DataError(f"A scenario is matched by date: index it by period, from {self.periods[0]} on.")
        present = [name for name in self._from_portfolio if _has(frame, name)]
        for name in self._from_portfolio:
            if name in present:
                continue
            if name in self._macro_names and self._table is not None:
                raise absent(name, self._table.columns, "the scenario")
            if not own_pds and name not in self._macro_names and self._sample.design.least_lag(name) == 0:
                raise absent(name, frame.columns, "the portfolio")
        if own_pds:
            past = self._past_of_own_pds
            present = list(past.held) if self.covers(frame) and (self._by_grade or past.differs_by_loan) else []
        if self._levels is not None and self._level_path is None:
            present.append(self._level_column(frame).name)
        return list(dict.fromkeys(present))

    def covers(self, rows: pandas.DataFrame) -> bool:
        return all(_has(rows, name) for name in self._past_of_own_pds.held)

    def _future(self, rows: pandas.DataFrame, ageing: Ageing | None = None) -> Array:
        """The regressors of some loans in the coming periods: periods by rows by terms."""
        fixed = rows.drop(columns=self._from_scenario, errors="ignore")
        return Future.of(self._sample, self.periods, self._table, fixed, ageing=ageing).complete()

    def matrix(self, rows: pandas.DataFrame) -> Array:
        return self._without_ageing(rows) if self._ageing is None else self._future(rows, self._ageing)

    def _without_ageing(self, rows: pandas.DataFrame) -> Array:
        is_whole = all(_has(rows, name) for name in self._sample.design.variables)
        if is_whole and not self._from_scenario and not self._sample.design.lagged:
            return self._sample.new_rows(rows, "the portfolio", dated=False)[None]
        return self._future(rows)

    def mean_matrix(self, rows: pandas.DataFrame) -> Array:
        rows = self.aged(rows, 1)[0]
        return self._past.mean(rows) if self._past.moving else self._without_ageing(rows)[0]

    def past_matrix(self, rows: pandas.DataFrame) -> Array:
        return np.asarray(self.mean_matrix(rows) + self._past.change(self.aged(rows, 1)[0]))

    @cached_property
    def _references(self) -> Array:
        """`reference` for each level of rho or, unless the levels are sets of loans, one for all."""
        if self._levels is None or self._levels_are_periods:
            return self._past.reference(np.zeros(len(self._fitted.position), dtype=np.int64), 1)
        return self._past.reference(level_of(self._fitted.option("rho_by"), self._levels), len(self._levels))

    def reference(self, rows: pandas.DataFrame) -> Array:
        return np.asarray(self._references[self.level(rows)[0] % len(self._references)])

    def _change(self, rows: pandas.DataFrame) -> Array:
        rows = self.aged(rows, 1)[0]
        return np.asarray(self._future(rows) - self._past_of_own_pds.mean(rows))

    @cached_property
    def _typical_change(self) -> Array:
        """The typical loans' average `change`."""
        past = self._past_of_own_pds
        if not past.moving:
            return np.zeros((1, 1, len(self._sample.design.names)))
        return np.asarray(self._change(past.typical_rows).mean(axis=1, keepdims=True))

    def change(self, rows: pandas.DataFrame) -> Array:
        if self._past_of_own_pds.differs_by_loan and self.covers(rows):
            return self._change(rows)
        return np.repeat(self._typical_change, len(rows), axis=1)

    def past_change(self, rows: pandas.DataFrame) -> Array:
        return self._past_of_own_pds.change(self.aged(rows, 1)[0] if self.covers(rows) else None)

    @cached_property
    def _levels_are_periods(self) -> bool:
        """Whether all the rows of a period have the same level of rho."""
        return not self._sample.varies_in_a_period(self._sample.option("rho_by").values)

    def _level_column(self, table: pandas.DataFrame) -> Column:
        return column(table, self._sample.options["rho_by"].name, "the portfolio, which needs it to choose rho")

    @cached_property
    def _level_path(self) -> Array | None:
        """Each step's level, if whole periods share one and the scenario gives it."""
        if self._levels is None or self._table is None or not _has(self._table, self._sample.options["rho_by"].name):
            return None
        if not self._levels_are_periods:
            return None
        found = self._level_column(self._table)
        by_period = pandas.Series(found.values).groupby(calendar.clock(Future.dates(self._sample, self._table))).first()
        path = Column(found.name, by_period.reindex(calendar.clock(self.periods)).to_numpy(), self.periods)
        return level_of(path, self._levels)

    def level(self, rows: pandas.DataFrame) -> Array:
        if self._levels is None:
            return super().level(rows)
        if self._level_path is not None:
            return np.repeat(self._level_path[:, None], len(rows), axis=1)
        return level_of(self._level_column(rows), self._levels)[None]

    def past_level(self, rows: pandas.DataFrame) -> Array:
        if self._levels is None or self._level_path is None:
            return self.level(rows)
        fitted, by_period = self._fitted, np.zeros(len(self._fitted.periods), dtype=np.int64)
        by_period[fitted.period] = level_of(fitted.option("rho_by"), self._levels)
        return np.repeat(by_period[~fitted.excluded_periods, None], len(rows), axis=1)
