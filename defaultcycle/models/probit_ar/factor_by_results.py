"""The results of `ProbitAR` with ``factor_by``: each level's own equation, and their joint outlook."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array, Seed
from defaultcycle.errors import DataError
from defaultcycle.models.base.default_results import law_name, mean_or_nan
from defaultcycle.models.base.over_time import is_asked
from defaultcycle.models.cycles.results import CyclesResults
from defaultcycle.models.diagnostics.one_step import OneStep
from defaultcycle.models.probit_ar.averaged.draws import draw_equations
from defaultcycle.models.probit_ar.averaged.results import OUTLOOK_NOTE, AveragedResults, weight_tables
from defaultcycle.models.probit_ar.persistent import PersistentProbits
from defaultcycle.models.probit_ar.results import ProbitARResults
from defaultcycle.models.probit_ar.suitability import advice
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.models.vasicek.likelihood import MAX_AR
from defaultcycle.numerics.autoregression import has_roots_within
from defaultcycle.numerics.correlation import positive_definite
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.law import Beginning
from defaultcycle.outlook.loans import Regressors
from defaultcycle.outlook.processes.factor import LARGEST_STATIONARY_ROOT
from defaultcycle.outlook.processes.several_factors import SegmentLongRuns, SeveralFactors
from defaultcycle.tables.columns import column, show
from defaultcycle.tables.summary import Block


class ProbitARCyclesResults(CyclesResults):
    """A fitted ``ProbitAR(factor_by=...)``."""

    title = "Probit-AR model with several cycles"

    @cached_property
    def equations(self) -> dict[Any, ProbitARResults]:
        """The `ProbitARResults` of each level's own equation, by level."""
        found, estimate = {}, self.estimate
        positions = self.model.split(np.arange(len(estimate.params)))
        for label, equation, at, rows in zip(
            self.sample.levels, self.model.equations, positions, self.model.rows_by_level
        ):
            found[label] = equation.results(estimate.part(at, rows))
        return found

    @property
    def factor(self) -> pandas.DataFrame:
        """Each level's observed probit, standardised, by period; low is bad, as for Vasicek's factor."""
        probits = self.model.by_period([equation.likelihood.series.y for equation in self.model.equations], np.nan)
        table = self._by_level(probits, self.sample.periods)
        return (table.mean() - table) / table.std()

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        own = np.vstack([results.conf_int(alpha) for results in self.equations.values()])
        return super()._intervals(alpha) | dict(zip(self.params.index, map(tuple, own)))

    def _error_scale(self, widening: Array) -> Array:
        return np.asarray(np.repeat(np.sqrt(widening), np.diff(self.model.spreads, prepend=-1), axis=1))

    def term_structure(self, steps: int, exog: Any = None) -> pandas.DataFrame:
        """Return the PDs by period and level of an obligor who is alive at the end of the sample.

        Parameters
        ----------
        steps : int
            The number of periods.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date. It may have rows for each level.

        Returns
        -------
        DataFrame
            By period and level, the probability of default in the period given survival so far (``conditional``), in
            it (``marginal``), and by its end (``cumulative``).
        """
        outlook, kinds = self.outlook(steps, exog), ("conditional", "marginal", "cumulative")
        return pandas.DataFrame({kind: outlook.term_structure(kind=kind).stack(future_stack=True) for kind in kinds})

    def _scenario_of(self, exog: Any, label: Any) -> Any:
        """The scenario, or the level's own rows of it if it has rows for each."""
        table, name = None if exog is None else self.sample.design.table(exog), self.sample.options["factor_by"].name
        if table is None or (name not in table.columns and name not in table.index.names):
            return table
        if not (own := column(table, name).values == label).any():
            raise DataError(f"The scenario has the column {name!r}, but no row for {show(label)}.")
        return table[own]

    def outlook(
        self,
        steps: int = 1,
        exog: Any = None,
        *,
        conditional: bool = True,
        uncertainty: bool = False,
        seed: Seed = 0,
        executor: Executor | None = None,
    ) -> Outlook:
        """Return the joint law of all the levels' next periods, from which forecasts and losses are read.

        Parameters
        ----------
        steps : int
            The number of periods.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date. It may have rows for each level.
        conditional : bool
            Whether the cycles start where the sample ends, or in their stationary law, which takes no scenario.
        uncertainty : bool
            Whether to integrate the estimation error in. By default the estimates count as known.
        seed : int or Generator
            The seed of the parameters' draws.
        executor : concurrent.futures.Executor, optional
            Where those draws are made.

        Returns
        -------
        Outlook
            Its portfolios need the column of ``factor_by``.
        """
        start = self._first.probits.beginning(conditional)
        return self._outlook(steps, exog, start, law_name("ProbitAR", steps, uncertainty), uncertainty, seed, executor)

    def average_outlook(self, steps: int = 1) -> Outlook:
        return self._outlook(steps, None, "sample", law_name("ProbitAR, average", steps, False), False, 0, None)

    @property
    def _first(self) -> ProbitARResults:
        """The first level's results. All the equations have the same options."""
        return next(iter(self.equations.values()))

    def _joint_draws(
        self, start: Beginning, uncertainty: bool, seed: Seed, executor: Executor | None
    ) -> tuple[list[Draws], Array]:
        """Return each equation's draws, which have the same weights, and the correlations in each draw."""
        model, draws = self.model, self._draws(uncertainty, seed, executor)
        if model.is_averaged:
            equations = [(one.likelihood, own) for one, own in zip(model.equations, model.split(self._own))]
            by_equation = draw_equations(equations, model.correlations.matrix(self._corr), uncertainty, seed)
            # Both sets are Sobol points, so one is shuffled to make them independent.
            shuffled = np.random.default_rng(0).permutation(len(by_equation[0].weights)) % len(draws.weights)
            return by_equation, draws.params[shuffled, model.marginal :]
        if uncertainty and (model.counted or start == "stationary"):
            draws = draws.stateless() if model.counted else draws  # Each draw's state is filtered from the counts.
            params = draws.params.copy()
            for own in model.split(params):
                _keep_roots_within(own, model.lags, MAX_AR if model.counted else LARGEST_STATIONARY_ROOT)
            draws = replace(draws, params=params).signed()
        return [replace(draws, params=own) for own in model.split(draws.params)], draws.params[:, model.marginal :]

    def _outlook(
        self,
        steps: int,
        exog: Any,
        start: Beginning,
        name: str,
        uncertainty: bool,
        seed: Seed,
        executor: Executor | None,
    ) -> Outlook:
        by_equation, corr = self._joint_draws(start, uncertainty, seed, executor)
        laws, effects = [], []
        for (label, results), draws in zip(self.equations.items(), by_equation):
            future, fitted = results.future(steps, self._scenario_of(exog, label), start), self._fitted.equations[label]
            laws.append(results.probits.law(name, draws, future, start, fitted.probits))
            effects.append(results.probits.drivers.macro_effects(results.estimate.params))
        macro_corr = np.nan_to_num(pandas.DataFrame(self.model.by_period(effects, np.nan)).corr().to_numpy())
        own_sd = np.sqrt(np.column_stack([draws.params[:, -1] for draws in by_equation]))
        law = SeveralFactors(
            name=name,
            periods=laws[0].periods,
            long_run=SegmentLongRuns.of(self._segments(Regressors()), tuple(laws)),
            laws=tuple(laws),
            corr=self.model.correlations.matrix(corr),
            own_sd=None if isinstance(self._first.probits, PersistentProbits) else own_sd,
            macro_corr=positive_definite(np.where(np.eye(len(laws)), 1, macro_corr)),
            start=start,
        )
        return Outlook.of(law)

    def predict(self, exog: Any = None, *, start: Any = None, end: Any = None, dynamic: Any = False) -> Any:
        """Return mean PDs by each level's equation: one period ahead inside the sample, and forecasts after it.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with a period, a level and the formula's raw columns. By default the sample.
        start, end : period or int, optional
            Predict these periods instead, both included: one period ahead inside the sample, and forecasts after it,
            for which `exog` is the scenario. A panel then gets a column for each grade. A number is a position.
        dynamic : bool, period or int
            From this period on, the observed defaults are not used. True means `start`, and a number counts from it.

        Returns
        -------
        Series
            A PD for each row. It is NaN before the level's first lags.
        """
        if is_asked(start, end, dynamic):
            return self._over_time(exog, start, end, dynamic)
        sample = self.sample
        table = None if exog is None else sample.design.table(exog)
        level = sample.level if table is None else self._segments(Regressors()).segment(table)
        values = np.full(len(level), np.nan)
        for at, results in enumerate(self.equations.values()):
            rows = np.flatnonzero(level == at)
            if len(rows):
                own = None if table is None else table.iloc[rows].set_axis(self._dates(table.iloc[rows]))
                found = results.predict(own).to_numpy()
                values[rows[len(rows) - len(found) :]] = found
        return self._label(table, values)

    @property
    def earliest_origin(self) -> int:
        """The ordinal of the earliest period from which every equation can forecast."""
        return max(results.earliest_origin for results in self.equations.values())

    def forecast_after(self, origin: int, steps: int, exog: Any) -> pandas.DataFrame:
        """Each equation's forecast from the period whose ordinal is `origin`."""
        columns = [
            one.forecast_after(origin, steps, self._scenario_of(exog, label)) for label, one in self.equations.items()
        ]
        return pandas.concat(columns, axis=1).set_axis(self.sample.levels, axis=1)

    def _dates(self, table: pandas.DataFrame) -> pandas.Index:
        if (periods := self.sample.periods_of(table)) is None:
            raise DataError(f"The new data needs its periods, in a column {self.sample.options['period'].name!r}.")
        return periods.rename(None)

    def _predicted(self) -> OneStep:
        parts = []
        for level, results in enumerate(self.equations.values()):
            own = results.one_step
            parts.append((np.flatnonzero(self.sample.level == level)[own.rows], own.fitted, own.low, own.high))
        return OneStep(*map(np.concatenate, zip(*parts)))

    @property
    def _fitted_lags(self) -> int:
        return int(self.model.lags)

    def influence(self) -> pandas.DataFrame:
        """Measure how much each period moves the estimates.

        Returns
        -------
        DataFrame
            By period, the largest ``cooks_distance`` and ``leverage`` in any equation.
        """
        return pandas.concat([results.influence() for results in self.equations.values()]).groupby(level=0).max()

    def implied_rho(self) -> float:
        """Return the levels' mean stationary asset correlation."""
        return mean_or_nan(np.array([results.implied_rho() for results in self.equations.values()]))

    def _facts(self) -> list[tuple[str, Any]]:
        data, method = "counts" if self.model.counted else "rates", self.estimate.options["method"]
        return [("Data", data), ("Method", method), ("Regressors' lag", self.model.exog_lag)]

    def _details(self, alpha: float) -> tuple[list[Block], list[str]]:
        rows = {label: self._row(results) for label, results in self.equations.items()}
        blocks, notes = self._cycle_details()
        if self.model.is_averaged:
            weights = {
                name: fit.order_weights for name, fit in self.equations.items() if isinstance(fit, AveragedResults)
            }
            blocks = [*weight_tables({"Weight of each order": pandas.DataFrame(weights)}), *blocks]
            notes.append(f"{OUTLOOK_NOTE} The levels' variances rise and fall together.")
        else:
            found = [finding for results in self.equations.values() for finding in results.misfits()]
            notes += advice(found, all(equation.observed.are_nearly_rates for equation in self.model.equations))
        return [Block.of(pandas.DataFrame.from_dict(rows, orient="index")), *blocks], notes

    @staticmethod
    def _row(results: ProbitARResults) -> dict[str, Any]:
        """Return what the summary says of one level."""
        if isinstance(results, AveragedResults):
            own = results.choices()
        else:
            law = results.process.stationary() if results.process.is_stationary else None
            own = {"stationary PD": law.pd if law else np.nan, "stationary rho": law.rho if law else np.nan}
        pvalue = results.test_serial_correlation().pvalue
        return {"from": str(results.sample.periods[0]), **own, "Ljung-Box p-value": pvalue}


def _keep_roots_within(params: Array, lags: int, largest: float) -> None:
    """Among one equation's draws `params`, overwrite each that has a root beyond the `largest` by one that has not."""
    valid = has_roots_within(params[:, -1 - lags : -1], largest)
    if not valid.any():
        raise DataError("No draw of the parameters is stationary, so the estimation error has no bound.")
    params[~valid] = params[np.resize(np.flatnonzero(valid), np.count_nonzero(~valid))]
