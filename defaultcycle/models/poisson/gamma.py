"""`GammaPoissonMixture`: CreditRisk+'s negative binomial, fitted to a history."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import pandas
from scipy import stats

from defaultcycle import plots
from defaultcycle._typing import Array, PerRow, Seed
from defaultcycle.distributions.vasicek import matched
from defaultcycle.errors import BoundaryWarning, FitWarning
from defaultcycle.models.base.default_results import DefaultResults, beginning, law_name, mean_or_nan
from defaultcycle.models.base.diagnosed_results import persistence_notes
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.over_time import is_asked
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.cycles.shared_cycle import count_cautions
from defaultcycle.models.diagnostics.influence import Linearised
from defaultcycle.models.diagnostics.one_step import OneStep
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.prediction import LOG
from defaultcycle.models.inference.search import Search
from defaultcycle.models.poisson.counts import NO_RATE, PoissonCounts
from defaultcycle.models.poisson.gamma_likelihood import GammaLikelihood
from defaultcycle.models.poisson.posterior import draw_gamma
from defaultcycle.models.poisson.residuals import gamma_linearised, gamma_one_step
from defaultcycle.models.scenarios.ageing import age_settings
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.optimize import covariance, separation
from defaultcycle.numerics.quadrature import hermite
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.loans import Regressors
from defaultcycle.outlook.processes.poisson_gamma import GammaLaw, PastGamma, StationaryGamma
from defaultcycle.tables.summary import Block

#: The implied rho integrates a smooth function of a normal z, for which so many nodes do.
_NODES = 24
#: Past this z, Phi rounds to 1, where the gamma law's quantile is 0 or infinite.
_MAX_Z = 8
#: The gamma law's shape is 1 / variance, which must be finite.
_LEAST_VARIANCE = 1e-12
#: A Poisson rate can be 0 or exceed 1; inside this range it has a finite probit.
_PD_RANGE = (1e-300, 0.999)


class GammaPoissonMixture(Model):
    """Default counts that are Poisson with mean obligors exp(x'b) S, the period's S being gamma with mean 1.

    With one row a period this is the negative binomial regression NB2. The fitted ``variance`` of S is the
    ``variance`` of `defaultcycle.loss.creditrisk_plus`.

    Parameters
    ----------
    endog : array or Series
        Counts of defaults.
    exog : array or DataFrame, optional
        The regressors, constant included. By default only an intercept.
    obligors : column name, array, Series or int, optional
        The number at risk. By default 1, so that a rate is an expected count.
    period : column name, array or Series, optional
        Rows of one period share its factor. By default each row is its own period.
    exclude : slice or list of periods, optional
        Periods whose responses leave the likelihood; a slice includes both ends. They still serve as lags, and as the
        state that a forecast starts from.
    factor_by : column name, array or Series, optional
        Labels, such as the sector, whose levels each have their own cycle. It needs `period`. Portfolios then need that
        column, and the results gain ``factor_corr`` and ``test_one_factor()``.
    corr : {"free", "equal"}
        With `factor_by`: a correlation for each pair of cycles, or one for all.
        CreditRisk+'s sectors are independent, so here it only shapes ``factor_corr``.
    age : str, optional
        The formula's variable that counts the periods since origination. Loans then get older in an outlook.

    Examples
    --------
    >>> banks = dc.datasets.load("us_bank_failures")
    >>> fit = dc.GammaPoissonMixture.from_formula("defaults ~ 1", banks, obligors="obligors").fit()
    >>> round(float(fit.params["variance"]), 2)
    2.47
    """

    counted = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        obligors: PerRow = None,
        period: PerRow = None,
        exclude: Any = None,
        factor_by: PerRow = None,
        corr: str = "free",
        age: str | None = None,
    ) -> None:
        self._one_cycle(factor_by, corr)
        options = {"obligors": obligors, "period": period, "factor_by": factor_by, "exclude": exclude}
        sample = Sample.read(endog, exog, options).trimmed()
        sample.require(3, sample.exog.shape[1] + 1)
        self.counts = counts = PoissonCounts.read(sample)
        sample.check_regressors()
        self.likelihood = GammaLikelihood(counts.only(~sample.excluded).merged)
        super().__init__(
            sample,
            counts.defaults,
            [*sample.design.names, "variance"],
            self.likelihood.problem,
            age_settings(sample, age),
        )

    def fit(
        self,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> "GammaPoissonMixtureResults":
        """Estimate by maximum likelihood.

        Parameters
        ----------
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        GammaPoissonMixtureResults
            Its ``params`` are the coefficients, on the log-rate scale, and ``variance``.
        """
        results: GammaPoissonMixtureResults = self._fit(
            start_params=start_params, maxiter=maxiter, disp=disp, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
        )
        return results

    def _estimate(self, search: Search) -> Estimate:
        best = search.maximum(self.problem, self.likelihood.maximum)
        lost, cov = separation(self.exog, covariance(best.hessian, self.problem.inside(best.x)))
        warnings: list[FitWarning] = [self.sample.without_defaults(lost)] if lost.any() else []
        if best.x[-1] == 0:
            warnings.append(
                BoundaryWarning(
                    "variance is on its boundary, 0: the counts vary no more than Poisson counts do.",
                    parameter="variance",
                    value=0.0,
                )
            )
        return Estimate(best.x, cov, {}, best.converged, warnings)

    def period_terms(self, params: Array) -> Array:
        """Return each period's log-likelihood. With ``factor_by=``, each level has its own variance."""
        sample, first = self.sample, self.sample.first_of_draw
        beta, variances = np.split(params, [self.exog.shape[1]])
        used = ~sample.excluded[first]
        terms = self.likelihood.period_terms(beta, variances[sample.level[first[used]]])
        return sample.sum_by_period(terms + self.counts.period_constants[used])

    def results(self, estimate: Estimate) -> "GammaPoissonMixtureResults":
        return GammaPoissonMixtureResults(self, estimate, self.likelihood)


class GammaPoissonMixtureResults(DefaultResults):
    """A fitted `GammaPoissonMixture`. `conf_int` gives a profile-likelihood interval for the variance."""

    model: GammaPoissonMixture
    title = "Gamma-Poisson mixture (CreditRisk+)"
    _link = LOG

    def __init__(self, model: Model, estimate: Estimate, likelihood: GammaLikelihood) -> None:
        super().__init__(model, estimate)
        self._likelihood = likelihood

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        problem = self.model.problem
        return {"variance": problem.profile_interval(problem.at(self.estimate.params), len(self.params) - 1, alpha)}

    @property
    def _beta(self) -> Array:
        return self.estimate.params[: self.sample.exog.shape[1]]

    def _rates(self, regressors: Array) -> Array:
        return np.asarray(np.exp(regressors @ self._beta))

    def _reading(self, scenario: Regressors) -> Regressors:
        """What an outlook reads of a portfolio."""
        return scenario

    def cautions(self) -> list[FitWarning]:
        return super().cautions() + count_cautions(self.sample, self._rates(self.sample.exog), poisson=True)

    def predict(self, exog: Any = None, *, start: Any = None, end: Any = None, dynamic: Any = False) -> Any:
        """Long-run default rates, exp(x'b).

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the formula's columns. By default those of the sample.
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
            return self._over_time(exog, start, end, dynamic)
        table, regressors = self._rows(exog)
        return self._label(table, self._rates(regressors))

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
        """The next periods, each with its own gamma factor. Losses are CreditRisk+'s.

        Parameters
        ----------
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            A scenario: the formula's raw columns by date.
        conditional : bool
            It changes nothing, since the factor has no memory.
        uncertainty : bool
            Whether to integrate the estimation error in. By default the estimates count as known.
        seed, executor
            The seed of the parameters' draws, and a `concurrent.futures.Executor` to make them on.

        Returns
        -------
        Outlook
        """
        scenario, draws = self._scenario(steps, exog, beginning(conditional)), self._draws(uncertainty, seed, executor)
        coefficients, variance = np.split(draws.params, [len(self._beta)], axis=1)
        stationary = StationaryGamma(regressors=self._reading(scenario), draws=draws.axis, coefficients=coefficients)
        law = GammaLaw(
            name=law_name("GammaPoissonMixture", steps, uncertainty),
            periods=scenario.periods,
            long_run=scenario.long_run(stationary, lambda: self._fitted.past, has_memory=False),
            history=self._history(),
            obligors="obligors" in self.sample.options,
            coefficients=coefficients,
            variance=variance,
        )
        return Outlook.of(law)

    @cached_property
    def past(self) -> PastGamma:
        """What the data say of the factor in the fitted periods."""
        return PastGamma(self._beta, self._mean_factors()[~self.sample.excluded_periods])

    def _mean_factors(self) -> Array:
        """Each factor's mean given its counts, as periods by segments."""
        return self._everything.factor(self.estimate.params)[:, None]

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        return draw_gamma(self._likelihood, self.estimate.params, self.estimate.model_cov, seed, executor)

    @cached_property
    def _everything(self) -> GammaLikelihood:
        """The likelihood of all the rows, from which the factor is read."""
        return GammaLikelihood(self.model.counts)

    def _predicted(self) -> OneStep:
        return gamma_one_step(self._everything.counts, self.estimate.params[:-1], self.estimate.params[-1])

    def _linearised(self) -> Linearised:
        params, factor = self.estimate.params, self._everything.factor(self.estimate.params)
        return gamma_linearised(self._everything.counts, params[:-1], params[-1], factor, ~self.sample.excluded)

    def implied_rho(self) -> float:
        """Lucas and Klaassen's v / (1 + v), where v is the variance of the rate's probit over the gamma factor."""
        if "obligors" not in self.sample.options:
            return np.nan
        z, weights = hermite(_NODES)
        v = max(self.estimate.params[len(self._beta) :].mean(), _LEAST_VARIANCE)
        factor = stats.gamma.isf(ndtr(z.clip(-_MAX_Z, _MAX_Z)), 1 / v, scale=v)
        rates = self._rates(self._typical_rows()[1])
        probits = ndtri(np.clip(np.outer(rates[rates > NO_RATE], factor), *_PD_RANGE))
        return mean_or_nan(matched(0, (probits - (probits @ weights)[:, None]) ** 2 @ weights)[1])

    def plot(self, ax: Any = None) -> Any:
        """Draw the gamma factor's mean in each period, given its counts.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        matplotlib Figure
        """
        mean = self._everything.factor(self.estimate.params)
        series = pandas.Series(mean, self.sample.periods)
        figure = plots.factor(ax, "Implied gamma factor", "multiple of the long-run rate", series, 1, mean > 1)
        return self._marked(figure, ax)

    def _details(self, alpha: float) -> tuple[list[Block], list[str]]:
        labels, rows = self._typical_rows()
        rate = self._rates(rows)
        table = pandas.DataFrame(
            {"default rate": rate, "its volatility": rate * np.sqrt(self.params["variance"])}, labels
        )
        note = (
            f"Coefficients are on the log-rate scale. {self._interval_note('variance', 'from the profile likelihood')}"
        )
        serial = persistence_notes(np.log(self._likelihood.factor(self.estimate.params)), "VasicekFit with ar=1")
        return [Block.of(table.sort_values("default rate"))], [note, *serial]
