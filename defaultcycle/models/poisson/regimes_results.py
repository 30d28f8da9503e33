"""The results of `ERPoissonMixture`."""

from collections.abc import Hashable
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from defaultcycle import plots
from defaultcycle._typing import Array, Seed
from defaultcycle.distributions.vasicek import matched
from defaultcycle.errors import DataError
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Portfolio
from defaultcycle.migration.regime_paths import REGIMES
from defaultcycle.models.base.default_results import DefaultResults, beginning, law_name, mean_or_nan
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.over_time import is_asked
from defaultcycle.models.diagnostics.influence import Linearised
from defaultcycle.models.diagnostics.one_step import OneStep
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.prediction import LOG
from defaultcycle.models.poisson import chain
from defaultcycle.models.poisson.counts import NO_RATE
from defaultcycle.models.poisson.p_recession import ByTarget, by_target_period, recession_path
from defaultcycle.models.poisson.posterior import draw_regimes
from defaultcycle.models.poisson.regimes_likelihood import RegimeLikelihood
from defaultcycle.models.poisson.residuals import regime_linearised, regime_one_step
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.numerics.normal import ndtri
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.law import checked_steps
from defaultcycle.outlook.processes.poisson_regimes import PastRegimes, RegimeLaw, RegimeRates, StationaryRegimes
from defaultcycle.outlook.processes.regime_chain import RegimeChains
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import distinct
from defaultcycle.tables.summary import Block

#: Keeps an expected count of 0 from dividing by zero.
_TINY = 1e-100
#: At this dispersion the standard errors are about 30% too small, which the summary must say.
_OVERDISPERSED = 2


class ERPoissonMixtureResults(DefaultResults):
    """A fitted `ERPoissonMixture`. `conf_int` gives profile-likelihood intervals for the regime law."""

    title = "Expansion-recession Poisson mixture"
    _link = LOG

    def __init__(self, model: Model, estimate: Estimate, likelihood: RegimeLikelihood) -> None:
        super().__init__(model, estimate)
        self._likelihood = likelihood

    @cached_property
    def _inferred(self) -> chain.Inferred:
        return self._likelihood.everything.infer(self.estimate.params)

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        problem, names = self.model.problem, self.model.param_names
        best = problem.at(self.estimate.params)
        return {
            names[at]: problem.profile_interval(best, at, alpha) for at in range(2 * self._likelihood.terms, len(names))
        }

    def _rates(self, regressors: Array) -> Array:
        """Rows by regimes."""
        return np.asarray(np.exp(regressors @ self._likelihood.split(self.estimate.params)[0].T))

    def _ahead(self, steps: Array) -> Array:
        return self._likelihood.ahead(self.estimate.params, steps)

    @property
    def regime_probabilities(self) -> pandas.DataFrame:
        """The probability of recession by period.

        ``predicted`` is given the earlier periods, ``filtered`` given that period too, and ``smoothed`` given all.
        """
        columns = {name: getattr(self._inferred, name) for name in ("predicted", "filtered", "smoothed")}
        return pandas.DataFrame(columns, index=self.sample.periods)

    def forecast_regime(self, steps: int = 1) -> pandas.Series:
        """The probability of recession in the next periods. Only a Markov chain's depends on the present.

        Parameters
        ----------
        steps : int
            The number of periods of the data.

        Returns
        -------
        Series
            By period.
        """
        index = calendar.following(self.sample.periods, checked_steps(steps))
        return pandas.Series(self._ahead(np.arange(1, len(index) + 1)), index=index, name="p_recession")

    def regime_pd(self, exog: Any = None) -> pandas.DataFrame:
        """The default rates in each regime.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the formula's columns. By default those of the sample.

        Returns
        -------
        DataFrame
            The columns ``expansion`` and ``recession``, for each row.
        """
        table, regressors = self._rows(exog)
        return self._label(table, self._rates(regressors), REGIMES)

    def _expected_regime(self, table: pandas.DataFrame | None) -> Array:
        sample = self.sample
        if table is None:
            return np.asarray(self._inferred.predicted[sample.period])
        if "p_recession" in sample.options and sample.options["p_recession"].name in table.columns:
            return self._per_row("p_recession", sample.options["p_recession"].name, table).fractions()
        out, periods = self._ahead(np.ones(len(table), dtype=np.int64)), sample.periods_of(table)
        if periods is not None and sample.periods.is_unique and (sample.dated or sample.shared):
            if self._likelihood.markov:
                out = self._ahead(np.maximum(calendar.clock(periods) - calendar.clock(sample.periods)[-1], 1))
            at = sample.periods.get_indexer(periods)
            out = np.where(at >= 0, self._inferred.predicted[at], out)
        return out

    def _given_regime(self, p_recession: Any, table: pandas.DataFrame | None) -> Array:
        """Read ``p_recession=`` for some rows. A probit's fit takes undated rows to be in the next period."""
        if not isinstance(given := by_target_period(p_recession), ByTarget):
            return self._per_row("p_recession", given, table).fractions()
        sample = self.sample
        if table is None:
            periods = sample.time[sample.position]
        elif (periods := sample.periods_of(table) if sample.dated or sample.shared else None) is None:
            periods = calendar.following(sample.periods, 1).repeat(len(table))
        return recession_path(p_recession, periods)

    def predict(
        self, exog: Any = None, p_recession: Any = None, *, start: Any = None, end: Any = None, dynamic: Any = False
    ) -> Any:
        """Expected default rates, before the period's regime is known.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the formula's columns. By default those of the sample.
        p_recession : column name, array, Series, float or fitted ProbitRecession, optional
            By default the model's for each row's period, and for undated rows the next period's. Beyond the sample,
            given probabilities are replaced by their mean.
        start, end : period or int, optional
            Predict these periods instead, both included: one period ahead inside the sample, and forecasts after it,
            for which `exog` is the scenario. A panel then gets a column for each grade. A number is a position.
        dynamic : bool, period or int
            From this period on, the observed defaults are not used. True means `start`, and a number counts from it.

        Returns
        -------
        Series
            A rate for each row.
        """
        if is_asked(start, end, dynamic):
            return self._over_time(exog, start, end, dynamic, p_recession=p_recession)
        table, regressors = self._rows(exog)
        p = self._expected_regime(table) if p_recession is None else self._given_regime(p_recession, table)
        rates = self._rates(regressors)
        return self._label(table, (1 - p) * rates[:, 0] + p * rates[:, 1])

    def _implied(self, rates: Array) -> Array:
        p = self._likelihood.long_run(self.estimate.params)
        probits = ndtri(np.where((rates > NO_RATE) & (rates < 1), rates, np.nan))
        return matched(0, p * (1 - p) * (probits[:, 1] - probits[:, 0]) ** 2)[1]

    def implied_correlation(self, exog: Any = None) -> pandas.Series:
        """Lucas and Klaassen's asset correlation v / (1 + v), v being the variance of Phi^-1(PD) over the regimes.

        The regimes have their long-run probabilities.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the formula's columns. By default those of the sample.

        Returns
        -------
        Series
            A correlation for each row. A grade without defaults in a regime has none: NaN.
        """
        table, regressors = self._rows(exog)
        if "obligors" not in self.sample.options:
            raise DataError("An implied correlation needs default probabilities, so fit with obligors=.")
        return self._label(table, self._implied(self._rates(regressors)), name="rho")

    @cached_property
    def dispersion(self) -> float:
        """Pearson's chi-squared inside the regimes over its degrees of freedom: 1 if the regimes explain everything."""
        counts, means = self._likelihood.counts, self._likelihood.means(self.estimate.params)
        bad = self._likelihood.infer(self.estimate.params).smoothed[counts.period]
        squares = (counts.defaults[:, None] - means) ** 2 / np.maximum(means, _TINY)
        degrees_of_freedom = self.nobs - 2 * self._likelihood.terms
        pearson = (1 - bad) @ squares[:, 0] + bad @ squares[:, 1]
        return float(pearson / degrees_of_freedom) if degrees_of_freedom > 0 else np.nan

    def _chains(self, draws: Draws, steps: int, conditional: bool) -> RegimeChains:
        law = self._likelihood.split(draws.params)[1]
        if not self._likelihood.markov:
            p = law[:, 0] if law.size else np.full(len(law), self._likelihood.long_run(self.estimate.params))
            return RegimeChains.starting(draws.weights, np.column_stack([p, p]), p, steps)
        switching = np.column_stack([law[:, 0], 1 - law[:, 1]])
        if draws.state is None:
            now = np.array([self._likelihood.everything.infer(params).filtered[-1] for params in draws.params])
        else:
            now = draws.state[:, 0]
        chains = RegimeChains.starting(
            draws.weights, switching, (1 - now) * switching[:, 0] + now * switching[:, 1], steps
        )
        return chains if conditional else chains.stationary(steps)

    def outlook(
        self,
        steps: int = 1,
        exog: Any = None,
        *,
        p_recession: Any = None,
        conditional: bool = True,
        uncertainty: bool = False,
        seed: Seed = 0,
        executor: Executor | None = None,
    ) -> Outlook:
        """The next periods, each in one of the regimes.

        A loan's own PD is scaled by each regime as its grade's rate is or, if the portfolio lacks the formula's
        columns, as the whole sample's is.

        Parameters
        ----------
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date.
        p_recession : float, Series or fitted ProbitRecession, optional
            The probability of recession in every period, or by period. A probit's fit stands for its ``forecast()``. Of
            a more frequent series, each period takes its last value. A Markov chain keeps its persistence, as far as
            these probabilities allow. By default they are `forecast_regime`'s.
        conditional : bool
            Whether a Markov chain starts where the sample ends, or in its long-run law.
        uncertainty : bool
            Whether to integrate the estimation error in. By default the estimates count as known.
        seed, executor
            The seed of the parameters' draws, and a `concurrent.futures.Executor` to make them on.

        Returns
        -------
        Outlook
        """
        scenario = self._scenario(steps, exog, beginning(conditional), by_grade=True)
        draws, name = self._draws(uncertainty, seed, executor), law_name("ERPoissonMixture", steps, uncertainty)
        chains = self._chains(draws, len(scenario.periods), conditional)
        if p_recession is not None:
            chains = chains.following(recession_path(p_recession, scenario.periods))
        rates = self._regime_rates(draws.params)
        stationary = StationaryRegimes(regressors=scenario, draws=draws.axis, chains=chains, rates=rates)

        def past() -> PastRegimes:
            return PastRegimes(self._regime_rates(self.estimate.params[None]), self._fitted.past_recessions, rates)

        law = RegimeLaw(
            name=name,
            periods=scenario.periods,
            long_run=scenario.long_run(stationary, past, has_memory=self._likelihood.markov),
            history=self._history(),
            obligors="obligors" in self.sample.options,
            chains=chains,
            coefficients=rates.coefficients,
        )
        return Outlook.of(law)

    def _regime_rates(self, params: Array) -> RegimeRates:
        """The coefficients in some draws, with the number of defaults that the sample's rows expect in each regime."""
        coefficients, counts = self._likelihood.split(params)[0], self._likelihood.counts.merged
        rows, first = distinct(*counts.exog.T)
        exog, at_risk = counts.exog[first], np.bincount(rows, counts.obligors)
        return RegimeRates(coefficients, np.array([np.exp(both @ exog.T) @ at_risk for both in coefficients]))

    @property
    def past_recessions(self) -> Array:
        """The probability of recession in each fitted period, given all the data."""
        return np.asarray(self._inferred.smoothed[~self.sample.excluded_periods])

    def loss_distribution(  # type: ignore[override]
        self, portfolio: Portfolio, p_recession: Any = None, *, steps: int = 1, exog: Any = None, **options: Any
    ) -> LossDistribution:
        """The portfolio's loss over the next periods: Poisson defaults along each path of regimes, mixed.

        Parameters
        ----------
        portfolio : DataFrame, array or int
            A table of loans with ``exposure``, ``lgd`` and the formula's own columns; or exposures; or a number of
            loans.
        p_recession : float, Series or fitted ProbitRecession, optional
            The probability of recession in every period, or by period. By default the model's own.
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date.
        **options
            ``pd``, ``pd_periods`` and ``loss_unit`` of `Outlook.loss_distribution`, and the further options of
            `outlook`.

        Returns
        -------
        LossDistribution
        """
        return super().loss_distribution(portfolio, steps, exog, p_recession=p_recession, **options)

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        return draw_regimes(self._likelihood, self.estimate.params, self.estimate.model_cov, seed, executor)

    def options_for(self, table: pandas.DataFrame, ahead: int) -> dict[str, Any]:
        if (given := self.sample.options.get("p_recession")) is not None:
            return {"p_recession": table[given.name].iloc[0]}
        return {} if ahead == 1 else {"p_recession": self._ahead(np.array([ahead]))[0]}

    def options_along(self, path: pandas.DataFrame) -> dict[str, Any]:
        given = self.sample.options.get("p_recession")
        return {} if given is None else {"p_recession": path[given.name]}

    def _predicted(self) -> OneStep:
        whole = self._likelihood.everything
        return regime_one_step(whole.counts, whole.means(self.estimate.params), self._inferred.predicted)

    def _linearised(self) -> Linearised:
        whole, used = self._likelihood.everything, ~self.sample.excluded
        return regime_linearised(whole.counts, whole.means(self.estimate.params), self._inferred.smoothed, used)

    @property
    def _fitted_lags(self) -> int:
        return int(self._likelihood.markov)

    def implied_rho(self) -> float:
        rho = self._implied(self._rates(self._typical_rows()[1]))
        return mean_or_nan(rho) if "obligors" in self.sample.options else np.nan

    def likelihood_of(self) -> Hashable | None:
        flags = self._likelihood.observed
        return super().likelihood_of() if flags is None else (super().likelihood_of(), flags.tobytes())

    def plot(self, ax: Any = None) -> Any:
        """Draw `regime_probabilities`, with observed recessions shaded.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        matplotlib Figure
        """
        table, latent = self.regime_probabilities, self._likelihood.observed is None
        shown = ["smoothed", "predicted"] if latent else ["predicted"]
        lines = {name: table[name] for name in shown}
        flags = None if latent else table["smoothed"].round()
        return self._marked(plots.recession_probability(ax, "Regime probabilities", lines, flags), ax)

    def _facts(self) -> list[tuple[str, Any]]:
        law = "Markov chain" if self._likelihood.markov else "constant" if self._likelihood.given is None else "given"
        return [
            ("Regimes", "latent" if self._likelihood.observed is None else "observed"),
            ("Regime law", law),
            ("Long-run P(recession)", self._likelihood.long_run(self.estimate.params)),
            ("Dispersion left", self.dispersion),
        ]

    def _details(self, alpha: float) -> tuple[list[Block], list[str]]:
        labels, rows = self._typical_rows()
        rates = self._rates(rows)
        table = pandas.DataFrame(rates, labels, [f"{regime} rate" for regime in REGIMES])
        if "obligors" in self.sample.options:
            table["implied correlation"] = self._implied(rates)
        notes = ["Coefficients are on the log-rate scale."]
        if self.dispersion > _OVERDISPERSED:
            errors = (
                "" if self._errors.is_robust else " So are the standard errors, unless cov_type= makes them robust."
            )
            notes.append(
                f"Inside the regimes the counts vary {self.dispersion:.1f} times as much as Poisson counts, so the "
                f"loss distribution's tail is too small.{errors} Compare VasicekFit."
            )
        if self._likelihood.observed is not None:
            notes.append("The log-likelihood is of the counts and the recession flags together.")
        return [Block.of(table.sort_values("expansion rate"))], notes
