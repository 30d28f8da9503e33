"""What the results of every model of defaults share: portfolios, estimation error, and what validation asks of them."""

from collections.abc import Hashable
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas

from defaultcycle import plots
from defaultcycle._typing import Array, PerRow, Seed
from defaultcycle.errors import DataError, UnusedInputWarning, collected, warn
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Portfolio
from defaultcycle.models.base.diagnosed_results import DiagnosedResults
from defaultcycle.models.base.over_time import Span, rates_by_period
from defaultcycle.models.base.simulated_outlook import shocks_given_data, simulated_law
from defaultcycle.models.inference.restrictions import RestrictedProblem, Restrictions
from defaultcycle.models.scenarios.future import Future
from defaultcycle.models.scenarios.scenario import Scenario
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.models.uncertainty.restricted import draw_restricted
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.forecast import Forecast
from defaultcycle.outlook.law import Beginning
from defaultcycle.outlook.processes.simulated import SimulatedPast
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import as_slice, distinct

#: A latent state hardly depends on counts that lie more than so many periods back, given those since.
_STATE_MEMORY = 8


class DefaultResults(DiagnosedResults):
    """A fitted model of defaults. A subclass defines `simulate_rates`, or its own `outlook`; the rest follows."""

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
        """The fit's view of the next periods, from which forecasts, term structures and losses are read.

        Parameters
        ----------
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date. `lag` and `dlog` continue from the stored history. The
            formula's other columns come from the portfolio.
        conditional : bool
            Whether the cycle starts where the sample ends, or in its long-run law.
        uncertainty : bool
            Whether to integrate the estimation error in. By default the estimates count as known.
        seed, executor
            The seed of the parameters' draws, and a `concurrent.futures.Executor` to make them on.

        Returns
        -------
        Outlook
        """
        scenario = self._scenario(steps, exog, beginning(conditional))
        name, draws = law_name(type(self.model).__name__, steps, uncertainty), self._draws(uncertainty, seed, executor)
        law = simulated_law(name, self.simulate_rates, draws, scenario, self._fitted.simulated_past)
        return Outlook.of(replace(law, history=self._history()))

    def simulate_rates(self, params: Array, exog: Array, normals: Array) -> Array:
        """Simulate default rates given survival. A new model defines this, and `outlook` does the rest.

        Parameters
        ----------
        params : ndarray
            Each path's draw of the parameters, as paths by parameters.
        exog : ndarray
            The regressors, as steps by loans by terms.
        normals : ndarray
            Independent standard normal shocks, as steps by paths.

        Returns
        -------
        ndarray
            Steps by paths by loans.
        """
        raise NotImplementedError(
            f"{type(self).__name__} defines no simulate_rates(); a model needs that or outlook()."
        )

    @cached_property
    def simulated_past(self) -> SimulatedPast:
        """What `simulate_rates` and the data say of the fitted periods."""
        params = self.estimate.params
        return SimulatedPast(self.simulate_rates, params, *shocks_given_data(self.simulate_rates, params, self.sample))

    def average_outlook(self, steps: int = 1) -> Outlook:
        """The view from an average point of the cycle, as the report shows it. Own PDs are matched to it.

        `ProbitAR`'s roots can lie next to 1, so it starts after any of the fitted periods, all equally likely.
        The other models start in their stationary law.

        Parameters
        ----------
        steps : int
            The number of periods of the data.

        Returns
        -------
        Outlook
            At the estimates.
        """
        return self.outlook(steps, conditional=False)

    @property
    def _fitted(self) -> Self:
        """The fit whose sample gives the long run. That is another after `apply`."""
        return self.origin if isinstance(self.origin, type(self)) else self

    def _scenario(self, steps: int, exog: Any, start: Beginning, **options: Any) -> Scenario:
        return Scenario(
            self.sample, self._fitted.sample, steps, exog, start, age=self.model.settings.get("age"), **options
        )

    def get_forecast(self, steps: int = 1, exog: Any = None, **options: Any) -> Forecast:
        """The law of the default rate in the next periods.

        Parameters
        ----------
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date. Or, undated, the rows of a panel to forecast.
        **options
            Those of `outlook`, such as ``conditional=False`` or ``uncertainty=True``.

        Returns
        -------
        Forecast
            With ``predicted_mean``, ``quantile(level)`` and ``summary_frame(alpha)``. A panel has one for each grade.
        """
        return self.outlook(steps, exog, **options).get_forecast()

    def forecast(self, steps: int = 1, exog: Any = None, **options: Any) -> Any:
        """The mean default rate, which is the PD, in the next periods.

        Parameters
        ----------
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date. Or, undated, the rows of a panel to forecast.
        **options
            Those of `outlook`, such as ``conditional=False`` or ``uncertainty=True``.

        Returns
        -------
        Series or DataFrame
            By period. A panel has a column for each grade.
        """
        return self.get_forecast(steps, exog, **options).predicted_mean

    def _over_time(self, exog: Any, start: Any, end: Any, dynamic: Any, **others: Any) -> Any:
        """Do the work of `predict` with `start`, `end` or `dynamic`. Its `others`, which are by row, must be None."""
        for name in (name for name, value in others.items() if value is not None):
            raise DataError(f"{name}= is a value for each row, and does not go with start=, end= or dynamic=.")
        sample, fitted = self.sample, rates_by_period(self.sample, self._predicted())
        time = calendar.clock(fitted.index)
        scenario = None if exog is None else sample.design.table(exog)
        last = int(time[-1])
        if scenario is not None and (not sample.shared or sample.periods_of(scenario) is not None):
            dates = Future.dates(sample, scenario)
            scenario = scenario if sample.shared else scenario.set_axis(dates)
            last = max(last, int(calendar.clock(dates).max()))
        earliest = self.earliest_origin + 1 if self._fitted_lags else int(time[0])
        span = Span.read(sample, start, end, dynamic, Span(earliest if dynamic is True else int(time[0]), last, None))

        origin = int(time[-1])  # the last period whose defaults are used
        if span.dynamic is not None and self._fitted_lags:
            origin = min(origin, max(span.dynamic, int(time[0])) - 1)
            if origin < self.earliest_origin:
                period = calendar.at_ordinals(np.array([earliest]), sample.periods)[0]
                raise DataError(f"A dynamic prediction needs some history: start it in {period} or later.")
        parts = [fitted[time <= origin]]
        if span.last > origin:
            parts.append(self.forecast_after(origin, span.last - origin, scenario))
        elif scenario is not None:
            warn(
                UnusedInputWarning(
                    "exog= is the scenario after the sample, but no such period is asked for.", name="exog"
                )
            )
        return span.labelled(pandas.concat([part for part in parts if len(part)]), sample)

    @property
    def earliest_origin(self) -> int:
        """The ordinal of the earliest period that `forecast_after` takes. A fit is applied to two periods or more."""
        return int(calendar.clock(self.sample.periods)[0]) + 1

    def forecast_after(self, origin: int, steps: int, exog: Any) -> Any:
        """`forecast` from the period whose ordinal is `origin`, without the later defaults but with the regressors."""
        if origin == calendar.clock(self.sample.periods)[-1]:
            return self.forecast(steps, exog)
        with collected():  # Reading the data again would repeat its warnings.
            past = self.model.until(origin).results(self.estimate)
        past.origin = self._fitted
        return past.forecast(steps, exog)

    def loss_distribution(
        self,
        portfolio: Portfolio,
        steps: int = 1,
        exog: Any = None,
        *,
        pd: PerRow = None,
        pd_periods: int = 1,
        loss_unit: float | None = None,
        **options: Any,
    ) -> LossDistribution:
        """The distribution of a portfolio's loss over the next periods.

        Parameters
        ----------
        portfolio : DataFrame, array or int
            A table of loans with ``exposure``, ``lgd`` and the formula's own columns; or exposures; or a number of
            loans.
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date.
        pd : str, array or float, optional
            The loans' own long-run PDs, which then move with the fitted cycle. By default the PDs are the fit's.
        pd_periods : int
            How many periods of the data `pd` covers: 4 for a yearly PD and a quarterly fit.
        loss_unit : float, optional
            The step of the lattice of losses. By default it is chosen to keep VaR and ES within 0.1%.
        **options
            Those of `outlook`, such as ``conditional=False`` or ``uncertainty=True``.

        Returns
        -------
        LossDistribution
        """
        outlook = self.outlook(steps, exog, **options)
        return outlook.loss_distribution(portfolio, pd=pd, pd_periods=pd_periods, loss_unit=loss_unit)

    def options_for(self, table: pandas.DataFrame, ahead: int) -> dict[str, Any]:
        """The options with which one step of `outlook` is the period `ahead` of the sample, whose rows are `table`."""
        return {}

    def options_along(self, path: pandas.DataFrame) -> dict[str, Any]:
        """The options with which `outlook` covers the periods of the model's `true_path`."""
        return self.options_for(path, 1)

    @cached_property
    def _known_draws(self) -> dict[int, Draws]:
        return {}

    def parameter_draws(self, seed: Seed = 0, executor: Executor | None = None) -> Draws:
        """Weighted draws of the parameters, which stand for their estimation error.

        Parameters
        ----------
        seed : int or Generator
            The draws of a whole number are kept, and so are made only once.
        executor : concurrent.futures.Executor, optional
            Where to make them.

        Returns
        -------
        Draws
        """
        if not isinstance(seed, int):
            return self._new_draws(seed, executor)
        if seed not in self._known_draws:
            self._known_draws[seed] = self._new_draws(seed, executor)
        return self._known_draws[seed]

    def _new_draws(self, seed: Seed, executor: Executor | None) -> Draws:
        if (better := self.model.better_conditioned) is not None:
            draws: Draws = self._better_conditioned.parameter_draws(seed, executor)
            return replace(draws, params=draws.params @ better.matrix.T)
        if self.estimate.constraints is not None:
            return self._restricted_draws(
                RestrictedProblem(self.model.natural_problem, self.estimate.restrictions), seed, executor
            )
        return self._sample_parameters(seed, executor)

    def _restricted_draws(self, restricted: RestrictedProblem, seed: Seed, executor: Executor | None) -> Draws:
        params, cov, periods = self.estimate.params, self.estimate.model_cov, int(self.model.used_periods.sum())
        return draw_restricted(restricted, params, cov, periods, self.model.is_composite, seed, executor)

    def _inference_notes(self) -> list[str]:
        notes = super()._inference_notes()
        if self._errors.is_robust:
            notes.append(
                f"Standard errors, tests and get_prediction are robust ({self.covariance_name}). uncertainty=True is "
                "not: it still takes the model to be true, as it does with cov_type='nonrobust'."
            )
        return notes

    def _draws(self, uncertainty: bool, seed: Seed, executor: Executor | None = None) -> Draws:
        """The estimate, or draws about it. Their states are dropped if they have not seen the sample's last periods."""
        if not uncertainty:
            return Draws.single(self.estimate.params)
        if isinstance(self.origin, DefaultResults):
            draws, current = self.origin.parameter_draws(seed, executor), False
        else:
            draws = self.parameter_draws(seed, executor)
            current = not self.sample.excluded_periods[-_STATE_MEMORY:].any()
        return (draws if current or draws.state is None else draws.stateless()).signed()

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        """Draw from the likelihood, point by point. A model that has a quicker way overrides this."""
        unrestricted = RestrictedProblem(self.model.natural_problem, Restrictions.none(len(self.params)))
        return self._restricted_draws(unrestricted, seed, executor)

    def implied_rho(self) -> float:
        """The long-run asset correlation, averaged over grades; NaN if the model has none."""
        return np.nan

    def likelihood_of(self) -> Hashable | None:
        """What `llf` is the probability of: the responses, and how they were read. None if it compares with none."""
        responses = np.sort(self.model.endog[~self.sample.excluded][-self.nobs :])
        censor = self.model.settings.get("censor")
        return self.model.counted if censor is None else censor, responses.tobytes()

    def _observed_rates(self) -> pandas.Series:
        """By period: the default rate or, without obligors, the mean response."""
        sample, totals = self.sample, np.bincount(self.sample.period, self.model.endog)
        at_risk = sample.option("obligors").counts() if "obligors" in sample.options else None
        return pandas.Series(totals / np.maximum(np.bincount(sample.period, at_risk), 1), sample.periods)

    def _history(self) -> pandas.Series | None:
        """The rates that a fan chart continues, if the sample is one series in time."""
        one_series = len(self.sample.periods) == len(self.sample.position)
        return self._observed_rates() if one_series and calendar.ordinals(self.sample.periods) is not None else None

    def plot(self, ax: Any = None) -> Any:
        """Draw the observed defaults by period against their mean.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        matplotlib Figure
        """
        rates = self._observed_rates()
        unit = "default rate" if "obligors" in self.sample.options else self.sample.response.name
        figure = plots.factor(ax, "Observed defaults", unit, rates, rates.mean(), rates.to_numpy() > rates.mean())
        return self._marked(figure, ax)

    def _typical_rows(self) -> tuple[pandas.Index, Array]:
        """One row of regressors for each category, averaged over the sample, to show PDs in a summary."""
        sample = self.sample
        kept = as_slice(np.flatnonzero(~sample.excluded))
        if not sample.design.keys:
            return pandas.Index(["all"]), sample.exog[kept].mean(axis=0, keepdims=True)
        keys, position = sample.design.history[sample.design.keys], sample.position[kept]
        codes = [pandas.factorize(labels.to_numpy())[0][position] for _, labels in keys.items()]
        group, first = distinct(*codes)
        means = np.transpose([np.bincount(group, values[kept]) / np.bincount(group) for values in sample.exog.T])
        keys = keys.iloc[position[first]]
        table = pandas.DataFrame(means, index=keys.index).groupby([labels for _, labels in keys.items()]).mean()
        return table.index, table.to_numpy()


def beginning(conditional: bool) -> Beginning:
    """Read the option ``conditional``."""
    return "last" if conditional else "stationary"


def law_name(model: str, steps: int, uncertainty: bool) -> str:
    """How summaries and plots call an outlook."""
    name = model if steps == 1 else f"{model}, {steps} periods"
    return f"{name}, with estimation error" if uncertainty else name


def mean_or_nan(values: Array) -> float:
    """The mean of the values that are not NaN; NaN, without a warning, if there are none."""
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan
