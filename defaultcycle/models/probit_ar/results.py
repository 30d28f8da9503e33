"""The results of `ProbitAR`: intervals, forecasts, checks and the summary.

The symbols and the references "HV" are those of this folder's header. Most methods have a case for each kind of fit:

- a latent fit, which is maximum likelihood on counts (`_latent` is set);
- a fit to censored rates (the likelihood's `chain` is set);
- a regression on the observed probits, which is the paper's case.
"""

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from defaultcycle._typing import Array, Seed
from defaultcycle.errors import DataError, FitWarning, NonStationaryWarning
from defaultcycle.models.base.censoring import censoring_notes
from defaultcycle.models.base.default_results import DefaultResults, law_name
from defaultcycle.models.base.diagnosed_results import SIGNIFICANT, autocorrelation, ljung_box_lags
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.over_time import is_asked
from defaultcycle.models.diagnostics.influence import Linearised
from defaultcycle.models.diagnostics.one_step import OneStep
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.probit_ar.drivers import Drivers
from defaultcycle.models.probit_ar.latent import LatentSeries
from defaultcycle.models.probit_ar.likelihood import ProbitARLikelihood
from defaultcycle.models.probit_ar.outlook import FittedProbits
from defaultcycle.models.probit_ar.persistent import PersistentProbits
from defaultcycle.models.probit_ar.posterior import draw_censored, draw_latent
from defaultcycle.models.probit_ar.process import ProbitARProcess
from defaultcycle.models.probit_ar.series import ProbitSeries
from defaultcycle.models.probit_ar.suitability import advice, misfits
from defaultcycle.models.scenarios.future import Future
from defaultcycle.models.scenarios.scenario import next_periods, warn_of_idle_scenario
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.models.uncertainty.regression import Regression
from defaultcycle.numerics.autoregression import is_stationary
from defaultcycle.numerics.normal import ndtr
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.law import Beginning, checked_steps
from defaultcycle.outlook.rate_laws import NormalProbits
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import column
from defaultcycle.tables.hypothesis import HypothesisTest
from defaultcycle.tables.summary import Block

#: The summary shows partial autocorrelations at so many lags past the order, so that too low an order can be seen.
_FURTHER_LAGS = 3


class ProbitARResults(DefaultResults):
    """A fitted `ProbitAR`.

    A scenario, `exog`, is a table by date with the formula's columns for the periods after the sample. It may hold
    the history too, and `lag` and `dlog` continue from the stored history. Without one, regressors that are not yet
    known are integrated over their fitted law.
    """

    title = "Probit-AR model"

    def __init__(self, model: Model, estimate: Estimate, likelihood: ProbitARLikelihood) -> None:
        super().__init__(model, estimate)
        self._likelihood = likelihood

    @property
    def _series(self) -> ProbitSeries:
        return self._likelihood.series

    @property
    def _latent(self) -> LatentSeries | None:
        """The process behind all the counts, unless the fit takes the observed rates for true PDs."""
        return self._likelihood.whole if self.estimate.options["method"] == "mle" else None

    @property
    def _is_regression(self) -> bool:
        return self._latent is None and self._likelihood.chain is None

    @property
    def process(self) -> ProbitARProcess:
        """The `ProbitARProcess` at the estimates, with the sample mean and variance of the macro impact."""
        series = self._series
        gamma, beta, sigma2 = series.split(self.estimate.params)
        intercept = (gamma * series.constant) @ series.exog[0]
        if series.constant.all():
            return ProbitARProcess(intercept, beta, float(sigma2))
        impact = series.macro_impact(gamma)
        return ProbitARProcess(intercept, beta, float(sigma2), impact.mean - intercept, float(impact.variance))

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        """Return the confidence intervals that differ from the estimate plus or minus so many standard errors."""
        order, found = self._series.order, {}
        if self._latent is not None or self.estimate.options["method"] == "two-step":
            # These estimators are of a stationary process, whose lag k has a coefficient below C(order, k) in size.
            for k in range(1, order + 1):
                name, bound = f"ar.L{k}", special.comb(order, k)
                margin = self.critical_value(alpha) * self.bse[name]
                found[name] = (max(self.params[name] - margin, -bound), min(self.params[name] + margin, bound))
        if self._likelihood.chain is not None:
            problem = self._likelihood.problem
            return {"sigma2": problem.profile_interval(problem.at(self.estimate.params), -1, alpha)}
        if self._latent is None:
            # sigma2 is a scaled chi-squared variable. Its variance, 2 sigma2^2 / df, gives the degrees of freedom.
            sigma2, se = self.estimate.params[-1], self.bse.iloc[-1]
            degrees_of_freedom = 2 * (sigma2 / se) ** 2
            low, high = sigma2 * degrees_of_freedom / stats.chi2.ppf([1 - alpha / 2, alpha / 2], degrees_of_freedom)
            return found | {"sigma2": (low, high)}
        problem = self._likelihood.working_problem
        best = problem.at(self._latent.working(self.estimate.params))
        if order:  # The last lag's coefficient is the last partial autocorrelation, a working parameter.
            found[f"ar.L{order}"] = problem.profile_interval(best, -2, alpha)
        low, high = problem.profile_interval(best, -1, alpha)
        return found | {"sigma2": (low**2, high**2)}

    def _future(self, periods: pandas.Index, exog: Any) -> Future:
        """Return the regressors that drive some periods. A scenario must give them all."""
        future = self.probits.drivers.future(periods, exog)
        if exog is not None:
            future.complete()
            if not self.sample.design.variables:
                warn_of_idle_scenario()
        return future

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        if self._latent is not None:
            return draw_latent(self._likelihood, self.estimate.params, self.estimate.model_cov, seed, executor)
        if self._likelihood.chain is not None:
            return draw_censored(self._likelihood, self.estimate.params, self.estimate.model_cov, seed, executor)
        coefficients, sigma = self._regression.draws(seed)
        return Draws(np.hstack([coefficients, sigma**2]), np.full(len(sigma), 1 / len(sigma)))

    @cached_property
    def _regression(self) -> Regression:
        """The law of the parameters given rates: the normal regression's, about this estimate with its covariance."""
        params, (rows, terms) = self.estimate.params, self._series.regressors.shape
        variance = float(np.sum(self._series.residuals(params) ** 2)) / (rows - terms)
        return Regression(params[:-1], self.estimate.model_cov[:-1, :-1] / params[-1], variance, rows - terms)

    def _student_step(self, exog: Array, loans: Array) -> NormalProbits:
        """Return the regression's Student law of the next probit, which is the same for all `loans`."""
        x = np.append(exog, self._series.y[::-1][: self._series.order])
        return self._regression.predictive(1, np.tile(x, (1, loans.shape[1], 1)))

    @cached_property
    def probits(self) -> FittedProbits:
        """What the fit says of the probits in its sample, and of those that follow."""
        kind = PersistentProbits if self.model.seasonal else FittedProbits
        return kind(self._likelihood, self._latent, self.estimate.params, Drivers(self.sample, self._series))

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
        """Return the law of the next periods, from which forecasts, term structures and losses are read.

        For one step, the mean and standard deviation of a loss are the paper's EL and UL, equations (19) to (23).
        The forecast is the mean PD; the paper plots the median, which is lower.

        Parameters
        ----------
        steps : int
            The number of periods.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date. By default unknown regressors are integrated out.
        conditional : bool
            Whether the process starts where the sample ends, or in its stationary law, which takes no scenario. With
            ``lags="auto"``, ``dist="t"`` or `seasonal`, the sample's own states take the place of that law.
        uncertainty : bool
            Whether to integrate the estimation error in. By default the estimates count as known.
        seed : int or Generator
            The seed of the parameters' draws.
        executor : concurrent.futures.Executor, optional
            Where those draws are made.

        Returns
        -------
        Outlook
        """
        name = law_name(f"ProbitAR, {'conditional' if conditional else 'unconditional'}", steps, uncertainty)
        start = self.probits.beginning(conditional)
        draws, future = self._draws(uncertainty, seed, executor), self.future(steps, exog, start)
        draws = self.probits.stationary_draws(draws) if start == "stationary" else draws
        law = self.probits.law(name, draws, future, start, self._fitted.probits)
        is_plain = self._is_regression and self.origin is None and self.estimate.constraints is None
        if uncertainty and conditional and is_plain and steps == 1 and future.lacking is None:
            law = replace(law, exact_rates=partial(self._student_step, future.exog[0, 0]))
        return Outlook.of(replace(law, history=self._history()))

    def average_outlook(self, steps: int = 1) -> Outlook:
        name, future = law_name("ProbitAR, average", steps, False), self.future(steps, None, "sample")
        return Outlook.of(self.probits.law(name, self._draws(False, 0), future, "sample", self._fitted.probits))

    def future(self, steps: int, exog: Any, start: Beginning) -> Future:
        """Return the regressors that drive an outlook's periods, after checking that it can have this `start`."""
        if start != "last" and exog is not None:
            raise DataError("The unconditional outlook takes no scenario; leave out exog= or conditional=False.")
        if start == "stationary":
            self.process.stationary()  # This refuses an estimate without a stationary law.
        return self._future(next_periods(self.sample, steps), exog)

    def implied_rho(self) -> float:
        """Return the stationary asset correlation, equation (10) of the paper; NaN if there is none."""
        return self.process.stationary().rho if self.process.is_stationary else np.nan

    def term_structure(self, steps: int, exog: Any = None) -> pandas.DataFrame:
        """Return the PDs by period of an obligor who is alive at the end of the sample.

        Bad periods cluster and thin the survivors out, so these are not products of `forecast`.

        Parameters
        ----------
        steps : int
            The number of periods.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date. By default unknown regressors are integrated out.

        Returns
        -------
        DataFrame
            By period, the probability of default in it given survival so far (``conditional``), in it (``marginal``),
            and by its end (``cumulative``).
        """
        outlook, kinds = self.outlook(steps, exog), ("conditional", "marginal", "cumulative")
        return pandas.DataFrame({kind: outlook.term_structure(kind=kind)["pd"] for kind in kinds})

    def predict(self, exog: Any = None, *, start: Any = None, end: Any = None, dynamic: Any = False) -> pandas.Series:
        """Return mean PDs: one period ahead inside the sample, by the paper's equation (14), and forecasts after it.

        Parameters
        ----------
        exog : DataFrame, optional
            The formula's raw columns by date. Rows after the sample are a scenario. By default the sample.
        start, end : period or int, optional
            Predict these periods instead, both included: one period ahead inside the sample, and forecasts after it,
            for which `exog` is the scenario. A number is a position.
        dynamic : bool, period or int
            From this period on, the observed defaults are not used. True means `start`, and a number counts from it.

        Returns
        -------
        Series
            A PD for each row of `exog`, which is NaN before the first lags; or for each period that has its lags.
        """
        if is_asked(start, end, dynamic):
            return self._over_time(exog, start, end, dynamic)
        sample, values = self.sample, self._one_step_pds()
        fitted = pandas.Series(values, index=sample.periods[-len(values) :], name="pd")
        if exog is None:
            return fitted.set_axis(sample.design.rows[sample.position[-len(values) :]])
        table = sample.design.table(exog)
        for name in sample.design.variables:
            column(table, name, "the new data")
        periods = self._periods_of(table)
        steps = max(int(calendar.clock(periods).max() - calendar.clock(sample.periods)[-1]), 0)
        if steps:
            fitted = pandas.concat(
                [fitted, self.forecast(steps, table.set_axis(periods) if sample.design.variables else None)]
            )
        else:  # Nothing is forecast, but a history that differs from the fitted one must still warn.
            Future.of(sample, next_periods(sample, 1), table.set_axis(periods), pandas.DataFrame(index=[0]))
        return self._label(table, fitted.reindex(periods).to_numpy())

    def _one_step_pds(self) -> Array:
        """Return the mean PD given the earlier periods, of each period that has one."""
        params = self.estimate.params
        if self._latent is not None:
            return self._latent.predicted_pds(params)
        if self._likelihood.chain is not None:
            return np.asarray(self._likelihood.chain.predictions(params[None]).mean_rate()[0, self._series.first :])
        return ndtr(self._series.all_regressors @ params[:-1] / np.sqrt(1 + params[-1]))

    def _periods_of(self, table: pandas.DataFrame) -> pandas.Index:
        """Date the rows of `predict`. Rows that are only numbered from 0 are the sample's own if they hold its values.

        That needs the values to occur just once in the data, or at its start if the response is among them.
        """
        sample, design = self.sample, self.sample.design
        in_order = np.argsort(calendar.clock(sample.time))
        stored = {name: design.history[name].to_numpy()[in_order] for name in design.variables}
        if has_response := sample.response.name in table.columns:
            stored[sample.response.name] = sample.response.values[in_order]
        is_numbered = table.index.equals(pandas.RangeIndex(len(table))) and (
            not sample.dated or sample.periods_of(table) is None
        )
        if not (stored and is_numbered and 0 < len(table) <= len(in_order)):
            return Future.dates(sample, table)
        matches = np.ones(len(in_order) - len(table) + 1, dtype=bool)
        for name, values in stored.items():
            windows, given = sliding_window_view(values, len(table)), column(table, name).values
            matches &= np.all((windows == given) | (pandas.isna(windows) & pandas.isna(given)), axis=1)
        if matches.sum() == 1 or (matches[0] and has_response):
            return sample.time[in_order[np.argmax(matches) :][: len(table)]]
        return Future.dates(sample, table)

    @property
    def _needs_only_lags(self) -> bool:
        """Whether the observed probits are the whole state from which a forecast starts."""
        return self._is_regression and not self.model.seasonal

    @property
    def earliest_origin(self) -> int:
        """The ordinal of the earliest period that `forecast_after` takes: the last of the first lags, for rates."""
        series = self._series
        periods = series.first if self._needs_only_lags else max(series.first + 1, series.delay + 2)
        return int(calendar.clock(self.sample.periods)[0]) + periods - 1

    def forecast_after(self, origin: int, steps: int, exog: Any) -> Any:
        """`forecast` from the period whose ordinal is `origin`. Observed probits need only their lags."""
        if not self._needs_only_lags:
            return super().forecast_after(origin, steps, exog)
        series, known = self._series, origin + 1 - int(calendar.clock(self.sample.periods)[0])
        future = self._future(
            calendar.at_ordinals(origin + 1 + np.arange(checked_steps(steps)), self.sample.periods), exog
        )
        draws = replace(Draws.single(self.estimate.params), state=series.y[None, known - series.order : known])
        return (
            Outlook.of(self.probits.law("ProbitAR", draws, future, "last", self.probits)).get_forecast().predicted_mean
        )

    def cautions(self) -> list[FitWarning]:
        """Warn of an estimate that is not stationary, and of whatever any model warns of."""
        beta, found = self._series.split(self.estimate.params).beta, super().cautions()
        if is_stationary(beta):
            return found
        message = "The estimate is not stationary, so it has no long-run law; method='two-step' always is."
        return [NonStationaryWarning(message, coefficients=beta.tolist()), *found]

    def test_serial_correlation(self) -> HypothesisTest:
        """Test the one-step errors by Ljung and Box's statistic. For a latent fit they allow for sampling noise.

        Returns
        -------
        HypothesisTest
            A small `pvalue` says that the errors are serially correlated, so that more lags are needed.
        """
        errors, order = self._errors_in_time(), self._series.order
        lags = min(ljung_box_lags(len(errors), order), len(errors) - 1)
        statistic, pvalue = acorr_ljungbox(errors, [lags], model_df=order).iloc[0] if lags else (np.nan, np.nan)
        null = f"the errors are uncorrelated up to lag {lags}"
        return HypothesisTest("Ljung-Box test", null, float(statistic), float(pvalue), f"chi2({lags - order})")

    def _errors_in_time(self) -> Array:
        """Return the one-step errors of the periods that were fitted."""
        if self._latent is not None:
            assert self._likelihood.latent is not None
            return np.asarray(self._likelihood.latent.linearised(self.estimate.params).innovations[self._series.used])
        if self._likelihood.chain is not None:
            return self.one_step.quantile_residuals()
        return self._series.residuals(self.estimate.params)

    def misfits(self) -> list[str]:
        """Return what the residuals show that this equation cannot carry, such as ``"fat tails"``."""
        return misfits(self.model.observed, self.one_step.rows, self.one_step.quantile_residuals(), self._series.order)

    def _predicted(self) -> OneStep:
        params, series, chain = self.estimate.params, self._series, self._likelihood.chain
        if self._latent is not None:
            cohorts = self._latent.cohorts
            return OneStep.of_counts(cohorts.defaults, cohorts.obligors, *self._latent.predicted_probits(params))
        rows = np.arange(series.first, len(series.y))
        if chain is not None:
            return OneStep.of_rates(chain.predictions(params[None])).take(rows)
        centre, counts = series.all_regressors @ params[:-1], self._likelihood.whole
        score = (series.y[rows] - centre) / np.sqrt(params[-1])
        at_risk = 1 if counts is None else counts.cohorts.obligors[rows]
        return OneStep(rows, at_risk * ndtr(centre / np.sqrt(1 + params[-1])), score, score)

    def _linearised(self) -> Linearised:
        """The regression of the observed probits, whatever the estimator."""
        series = self._series
        return Linearised(series.regressors, series.target, np.flatnonzero(series.explained))

    def plot(self, ax: Any = None, *, steps: int = 8, exog: Any = None) -> Any:
        """Draw the default rates and the forecast's fan.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.
        steps : int
            The number of periods to forecast.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date.

        Returns
        -------
        matplotlib Figure
        """
        return self._marked(self.outlook(steps, exog).plot(ax), ax)

    def _facts(self) -> list[tuple[str, Any]]:
        data = "counts" if self.model.counted else "rates"
        return [("Data", data), ("Method", self.estimate.options["method"]), ("Regressors' lag", self.model.exog_lag)]

    def _details(self, alpha: float) -> tuple[list[Block], list[str]]:
        series, process = self._series, self.process
        law = process.stationary() if process.is_stationary else None
        facts = [("Stationary PD", law.pd if law else np.nan), ("Stationary rho", law.rho if law else np.nan)]
        facts.append(("Conditional rho", process.sigma2 / (1 + process.sigma2)))  # as in HV (16)
        notes = [*censoring_notes(self.model), str(self.test_serial_correlation())]
        notes += advice(self.misfits(), self.model.observed.are_nearly_rates)
        if self.probits.drivers.has_macro and process.macro_var > 0:
            macro = self.probits.drivers.macro_part(series.split(self.estimate.params).gamma)
            persistence = autocorrelation(series.long_run_exog @ macro)
            facts.append(("Macro impact's autocorrelation", persistence))
            if abs(persistence) > SIGNIFICANT / np.sqrt(len(series.exog)):
                note = "The macro impact is serially correlated, but the stationary law "
                note += "takes" if self.model.seasonal else "and forecasts without a scenario take"
                note += " it as independent."
                if self.estimate.options["method"] == "two-step":
                    note += " The two-step estimate is then inconsistent: compare method='ols'."
                notes.append(note)
        if self._latent is not None and series.order > 1:
            notes.append("Above order 1 the likelihood is approximated, by expectation propagation.")
        elif self._likelihood.latent is not None and self._latent is None:
            notes.append(
                "Observed rates are taken for true PDs. The log-likelihood is the counts', at these estimates."
            )
        lags = range(1, min(series.order + _FURTHER_LAGS, len(series.y) - 1) + 1)
        partial_ar = {f"lag {k}": series.yule_walker(k)[-1] if np.ptp(series.y[series.used]) else np.nan for k in lags}
        partial_ar["std err"] = 1 / np.sqrt(len(series.y))  # as in the paper's footnote 9
        blocks = [Block.facts(facts), Block.of(pandas.DataFrame(partial_ar, ["partial autocorrelation"]))]
        if len(roots := process.roots):
            table = {"real": roots.real, "imaginary": roots.imag, "modulus": np.abs(roots)}
            blocks.append(Block.of(pandas.DataFrame(table, [f"root {k + 1}" for k in range(len(roots))])))
        return blocks, notes
