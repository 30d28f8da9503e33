"""`ProbitAR`: how it reads and checks its data, and which estimator `fit` applies to them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.models.base.censoring import read_censor
from defaultcycle.models.base.model import MODELS, Model
from defaultcycle.models.base.sample import Sample, check_rank
from defaultcycle.models.formula.design import ArrayDesign, Design
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.restrictions import Restrictions, check_likelihood_method
from defaultcycle.models.inference.search import Search
from defaultcycle.models.limits import MOST_LAGS, check_size
from defaultcycle.models.probit_ar.drivers import season_dummies, season_names
from defaultcycle.models.probit_ar.latent import LatentSeries
from defaultcycle.models.probit_ar.likelihood import NO_VARIANCE, ProbitARLikelihood
from defaultcycle.models.probit_ar.observed import Observations
from defaultcycle.models.probit_ar.results import ProbitARResults
from defaultcycle.models.probit_ar.series import ProbitSeries
from defaultcycle.numerics import autoregression
from defaultcycle.numerics.normal import ndtri
from defaultcycle.numerics.optimize import Problem, separation
from defaultcycle.tables.columns import choice, show, whole_number

#: A level and a variance about it take so many periods, even with no lag and no regressor.
_FEWEST_PERIODS = 3


class ProbitAR(Model):
    """An autoregression of the default rate's probit, with macro regressors.

    y[t] = Phi^-1(rate[t]) = alpha + beta_1 y[t - 1] + ... + gamma'X[t - `exog_lag`] + U[t], where U is
    N(0, ``sigma2``). These are equations (3), (4) and (17) of Hoese and Vogl. The betas are ``ar.L1``, ``ar.L2``, ...

    The defaults are the paper's. Real histories have momentum and fat tails, so for a VaR use ``lags="auto",
    dist="t"``. With either, or with `seasonal`, the macro impact persists where there is no scenario.

    Parameters
    ----------
    endog : array or Series
        Default rates as fractions or, with `obligors`, counts of defaults; one row for each consecutive period.
    exog : array or DataFrame, optional
        The regressors, by their own dates. An intercept is added unless one column is constant.
    lags : int or "auto"
        The order of the autoregression. ``"auto"`` averages the orders from 1 to a year and one more, by how well each
        forecast the sample. `params` are then those of the likeliest.
    dist : {"normal", "t"}
        The shocks' law. With ``"t"`` their variance drifts, which makes them Student, and ``sigma2`` is today's
        squared scale. Like ``lags="auto"``, it takes counts as rates, and no `censor`.
    seasonal : bool
        Whether to add a dummy for each half-year, quarter or month after the first: ``s(2,4)``, ``s(3,4)``, ...
    exog_lag : int
        How many periods the regressors lead by; 0 for a scenario that acts at once.
    obligors : column name, array, Series or int, optional
        The number at risk. `loglike` is then that of binomial counts over a latent process.
    exclude : slice or list of periods, optional
        Periods whose responses leave the likelihood; a slice includes both ends. They still serve as lags, and as the
        state that a forecast starts from.
    censor : float, optional
        A rate at or below it counts as "at most this", so that zero and negative rates can be fitted. It
        needs at most one lag, and ``method="mle"``, which is then the default.
    period : column name, array or Series, optional
        With `factor_by`, each row's period. Levels may start at different dates.
    factor_by : column name, array or Series, optional
        Labels, such as the sector, whose levels each have their own cycle. It needs `period`. Portfolios then need that
        column, and the results gain ``factor_corr`` and ``test_one_factor()``.
    corr : {"free", "equal"}
        With `factor_by`: a correlation for each pair of cycles, or one for all.

    References
    ----------
    Hoese and Vogl (2005), Predicting the Credit Cycle with an Autoregressive Model.
    West and Harrison (1997), Bayesian Forecasting and Dynamic Models, section 10.8.

    Examples
    --------
    >>> data = dc.datasets.load("us_credit_cycle").loc[:"2019Q4"]
    >>> fit = dc.ProbitAR.from_formula("card_chargeoff ~ dlog(income) + dlog(unemployment)", data).fit()
    >>> round(float(fit.params["ar.L1"]), 6)
    0.933393
    """

    forecasts_regressors = True

    def __new__(cls, *args: Any, **options: Any) -> Self:
        is_one_average = cls is ProbitAR and options.get("factor_by") is None and _is_averaged(options)
        chosen: Any = MODELS["AveragedProbitAR"] if is_one_average else cls
        model: Self = super().__new__(chosen, *args, **options)
        return model

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        lags: int | str = 1,
        dist: str = "normal",
        seasonal: bool = False,
        exog_lag: int = 1,
        obligors: PerRow = None,
        exclude: Any = None,
        censor: float | None = None,
        period: PerRow = None,
        factor_by: PerRow = None,
        corr: str = "free",
    ) -> None:
        self._one_cycle(factor_by, corr)
        if period is not None:
            raise DataError(
                "ProbitAR takes period= only with factor_by=. One series is dated by its index or a column."
            )
        if not isinstance(seasonal, bool | np.bool_):
            raise DataError(f"seasonal must be True or False, not {show(seasonal)}.")
        if isinstance(lags, str) and lags != "auto":
            raise DataError(f"lags must be a whole number or 'auto', not {show(lags)}.")
        if lags != "auto":
            lags = whole_number("lags", lags, 0)
            check_size("lags", lags, MOST_LAGS, "Use fewer.")
        self.exog_lag, self.dist, self.seasonal = whole_number("exog_lag", exog_lag, 0), dist, bool(seasonal)
        design = endog if isinstance(endog, Design) else ArrayDesign(endog, exog).with_intercept()
        sample = Sample.read(design, None, {"obligors": obligors, "exclude": exclude}, ordered=True).trimmed()
        censor = read_censor(censor, obligors)
        settings = {"lags": lags, "dist": dist, "seasonal": self.seasonal, "exog_lag": self.exog_lag, "censor": censor}
        self.observed = Observations.read(sample, censor)
        self.likelihood = self._likelihood_of(self.observed, settings)
        self.lags = self.likelihood.series.order
        names = [*self._coefficient_names(sample, self.lags), "sigma2"]
        super().__init__(sample, self.observed.responses, names, self.likelihood.problem, settings)
        self.df_model += self.lags + self.likelihood.series.seasons
        self.nobs = int(np.sum(self.used_periods))

    def _likelihood_of(self, observed: Observations, settings: dict[str, Any]) -> ProbitARLikelihood:
        """Return the likelihood that suits the kind of data."""
        if _is_averaged(settings):
            raise DataError(f"{type(self).__name__} has one equation only: use ProbitAR for lags='auto' or dist=.")
        if settings["censor"] is not None and settings["lags"] > 1:
            raise DataError(f"censor= needs lags=0 or lags=1, not {settings['lags']}.")
        series, counts = self._read_series(observed, settings["lags"]), observed.counts
        if counts is None:
            return ProbitARLikelihood(series, latent=None, whole=None, censored=observed.censored)
        latent = LatentSeries(series, counts.keeping(~observed.sample.excluded))
        return ProbitARLikelihood(series, latent, whole=LatentSeries(series, counts), censored=None)

    def _coefficient_names(self, sample: Sample, order: int) -> list[str]:
        seasons = season_names(sample) if self.seasonal else []
        return [*sample.design.names, *seasons, *(f"ar.L{k}" for k in range(1, order + 1))]

    def _read_series(self, observed: Observations, order: int) -> ProbitSeries:
        """Line the probits up with their regressors, and refuse a sample that cannot identify the parameters."""
        sample, rates = observed.sample, observed.rates
        constant = np.all(sample.reference.exog == sample.reference.exog[0], axis=0)
        delay = 0 if constant.all() else self.exog_lag
        names = self._coefficient_names(sample, order)
        least = max(max(order, delay) + len(names) + 1, _FEWEST_PERIODS)
        sample.require(least, least)
        sample.check_regressors()
        exog, seasons = sample.exog[: len(rates) - delay], len(names) - order - len(constant)
        if seasons:
            exog = np.hstack([exog, season_dummies(sample.periods[delay:], seasons)])
        constant = np.pad(constant, (0, seasons))
        series = ProbitSeries(ndtri(rates), exog, constant, delay, order, ~sample.excluded, seasons)
        if len(rates) < series.first + 1 or len(exog) < 2:
            raise DataError(f"There are too few periods: {len(rates)}, and the first {series.first} are only lags.")
        if not sample.is_applied:
            if np.ptp(rates) == 0:
                raise DataError(f"Column {sample.response.name!r} is constant, so there is no cycle to estimate.")
            check_rank(series.regressors, names)
        return series

    def loglike(self, params: Any) -> float:
        """Compute the log-likelihood.

        Parameters
        ----------
        params : array or Series
            A value for each of `param_names`.

        Returns
        -------
        float
            The log density of the rates given the first lags, or the log probability of all the counts. It is minus
            infinity outside the parameters' range, which for counts is the stationary region.
        """
        stationary = autoregression.is_stationary(self.likelihood.series.split(self._vector(params)).beta)
        return super().loglike(params) if stationary or self.likelihood.latent is None else -np.inf

    @property
    def natural_problem(self) -> Problem:
        """The log-likelihood, with the parameters' range."""
        return self.likelihood.natural_problem

    @property
    def used_periods(self) -> Array:
        """Whether each period has a term. Rates are conditional on their first lags, and counts are not."""
        return self.likelihood.series.explained if self.likelihood.latent is None else self.likelihood.series.used

    def period_terms(self, params: Array) -> Array:
        """Return each period's log-likelihood given the earlier ones."""
        return self.likelihood.period_terms(params)

    def period_scores(self, params: Array) -> Array:
        """Return the gradients of `period_terms`, which on uncensored rates have a closed form."""
        is_regression = not self.counted and self.likelihood.chain is None
        return self.likelihood.series.period_scores(params) if is_regression else super().period_scores(params)

    def influence_by_period(self, estimate: Estimate) -> Array:
        """Return each period's part in the estimate's error, by the estimator that made it."""
        method, series = estimate.options["method"], self.likelihood.series
        if method == "two-step":
            return series.two_step_influence(estimate.params)
        if method == "ols":  # On counts too, this is a regression of the observed probits.
            return np.asarray(series.period_scores(estimate.params) @ estimate.cov)
        return super().influence_by_period(estimate)

    def fit(
        self,
        *,
        method: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ProbitARResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"two-step", "ols", "mle"}
            By default the paper's two steps: Yule-Walker, then least squares. They are stationary on every sample but
            consistent only if the macro impact is serially independent. ``"ols"`` is one step and needs no such
            condition. Both take observed rates for true PDs. ``"mle"`` with `obligors` does not, and takes periods
            without defaults; on rates it is ``"ols"`` with the divisor n in ``sigma2``. With ``lags="auto"`` or
            ``dist="t"`` there is one estimator, ``"recursive"`` least squares under a weak prior. ``"ols"`` and
            ``"mle"`` then stand for it, and ``"two-step"`` is refused.
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        ProbitARResults
            Its `params` are the coefficients, ``ar.L1`` to the last lag, and ``sigma2``.
        """
        results: ProbitARResults = self._fit(
            method=method,
            start_params=start_params,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
        )
        return results

    def _estimate(self, search: Search, method: str | None = None) -> Estimate:
        censored = self.likelihood.chain is not None
        if method is None:
            method = "two-step" if self.settings["censor"] is None else "mle"
        if choice("method", method, ("two-step", "ols", "mle")) != "mle" and censored:
            raise DataError(f"method={method!r} cannot allow for censored rates; use fit(method='mle').")
        series = self.likelihood.series
        if censored:
            estimate = self.likelihood.censored_maximum(search)
        elif self.likelihood.latent is not None and method == "mle":
            estimate = self.likelihood.latent_maximum(search)
            separated, cov = separation(series.exog, estimate.cov)
            if separated.any():
                no_defaults = self.sample.without_defaults(np.flatnonzero(separated))
                estimate = replace(estimate, cov=cov, warnings=[*estimate.warnings, no_defaults])
        else:
            search.not_needed(f"The estimate of method={method!r}")
            estimate = self._closed_form(method)
        return replace(estimate, options={"method": method})

    def _restricted_estimate(self, restrictions: Restrictions, search: Search, **options: Any) -> Estimate:
        """Maximise the restricted likelihood. On rates, ``"ols"`` then makes a free sigma2 unbiased."""
        method = options.get("method")
        if method != "ols" or self.counted or self.likelihood.chain is not None:
            check_likelihood_method(method)
            return super()._restricted_estimate(restrictions, search, method="mle")
        estimate = super()._restricted_estimate(restrictions, search, method="mle")
        params, cov = estimate.params.copy(), estimate.cov
        if not restrictions.matrix[:, -1].any():
            unbiasing = self.nobs / (self.nobs - self.coefficient_count + len(restrictions))
            params[-1] *= unbiasing
            cov = block_diag(unbiasing * cov[:-1, :-1], 2 * params[-1] ** 2 * unbiasing / self.nobs)
        return replace(estimate, params=params, cov=cov, options={"method": method})

    def _closed_form(self, method: str) -> Estimate:
        """Estimate from the observed probits, by the two steps or by least squares."""
        series, counts = self.likelihood.series, self.likelihood.whole
        if counts is not None:
            extreme = (counts.cohorts.defaults == 0) | (counts.cohorts.survivors == 0)
            self.sample.endog.refuse(extreme, f"method={method!r} needs a finite probit; use fit(method='mle')")
        if method == "two-step" and self.lags and not series.spans_constant:
            raise DataError(
                "The two-step estimate needs a constant: step one removes the mean, and step two could not put it "
                "back. Keep the intercept, or use fit(method='ols')."
            )
        params, cov = series.two_step() if method == "two-step" else series.least_squares(unbiased=method == "ols")
        if series.split(params).sigma2 < NO_VARIANCE:
            raise DataError(f"The lags and regressors give {self.endog_names!r} exactly, so sigma2 would be 0.")
        return Estimate(params, cov)

    def results(self, estimate: Estimate) -> ProbitARResults:
        """Return the results at an estimate, be it new or saved."""
        return ProbitARResults(self, estimate, self.likelihood)


def _is_averaged(options: Mapping[str, Any]) -> bool:
    """Whether the options ask for the estimator of `averaged`."""
    return str(options.get("lags")) == "auto" or str(options.get("dist", "normal")) != "normal"
