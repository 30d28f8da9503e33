"""`VasicekFit`: it reads and checks the input, chooses the likelihood for its type, and estimates.

The model is equations (1) and (2) of `parameters`.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import BoundaryWarning, DataError, FitWarning, NonStationaryWarning
from defaultcycle.models.base.censoring import read_censor, read_censored
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.responses import read_counts, read_rates
from defaultcycle.models.base.sample import Sample, level_of, sorted_levels
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.restrictions import RestrictedProblem, Restrictions
from defaultcycle.models.inference.search import Search
from defaultcycle.models.limits import MOST_RHOS, check_regressors, check_serial_periods, check_size
from defaultcycle.models.scenarios.ageing import age_settings
from defaultcycle.models.vasicek.censored_rates import likelihood_of_rates
from defaultcycle.models.vasicek.counts import CountLikelihood
from defaultcycle.models.vasicek.likelihood import MAX_AR, VasicekLikelihood
from defaultcycle.models.vasicek.moments import MAX_RHO, match_moments
from defaultcycle.models.vasicek.parameters import RowDesign
from defaultcycle.models.vasicek.results import VasicekFitResults
from defaultcycle.numerics.binomial_probit import Cohorts
from defaultcycle.numerics.optimize import Problem, separation
from defaultcycle.tables.columns import choice, distinct, show, whole_number

#: rho comes back from sigma only to rounding error, so this near its upper bound it is on it.
_ROUNDING = 1e-9
#: With fewer periods than this, and one more for an autocorrelation, a mean and a variance say nothing.
_FEWEST_PERIODS = 3


class _Likelihoods(NamedTuple):
    """The likelihood that is `fitted`, and the `complete` one with the excluded periods too, which gives the factor."""

    fitted: VasicekLikelihood
    complete: VasicekLikelihood


class VasicekFit(Model):
    """The one-factor Gaussian model, fitted to default rates or counts.

    Given the period's standard normal factor z, an obligor defaults with probability
    Phi((x'b - sqrt(rho) z) / sqrt(1 - rho)), so its long-run PD is Phi(x'b). Rates are taken to be that probability,
    and have a closed-form estimate. Counts are binomial given z, which is integrated out exactly, so periods without
    a default count as they are.

    Parameters
    ----------
    endog : array or Series
        Default rates as fractions or, with `obligors`, counts of defaults.
    exog : array or DataFrame, optional
        The regressors, constant included. By default only an intercept.
    obligors : column name, array, Series or int, optional
        The number of obligors at risk in each row.
    period : column name, array or Series, optional
        Rows of one period share its factor. By default each row is its own period.
    rho_by : column name, array or Series, optional
        Labels, such as the grade or a recession flag; each gets its own rho.
    ar : {0, 1}
        With 1 the factor is a stationary AR(1) process with autocorrelation ``ar.L1``, and forecasts and losses are
        conditional on the history.
    exclude : slice or list of periods, optional
        Periods whose responses leave the likelihood; a slice includes both ends. They still serve as lags, and as the
        state that a forecast starts from.
    censor : float, optional
        A rate at or below it counts as "at most this", so that zero and negative rates can be fitted.
    factor_by : column name, array or Series, optional
        Labels, such as the sector, whose levels each have their own cycle. It needs `period`. Portfolios then need that
        column, and the results gain ``factor_corr`` and ``test_one_factor()``.
    corr : {"free", "equal"}
        With `factor_by`: a correlation for each pair of cycles, or one for all.
    age : str, optional
        The formula's variable that counts the periods since origination. Loans then get older in an outlook.

    References
    ----------
    Lucas and Klaassen (2003), Discrete versus Continuous State Switching Models for Portfolio Credit Risk.

    Examples
    --------
    >>> banks = dc.datasets.load("us_bank_failures")
    >>> fit = dc.VasicekFit.from_formula("defaults ~ 1", banks, obligors="obligors").fit()
    >>> round(float(fit.params["rho"]), 4)
    0.2612
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        obligors: PerRow = None,
        period: PerRow = None,
        rho_by: PerRow = None,
        ar: int = 0,
        exclude: Any = None,
        censor: float | None = None,
        factor_by: PerRow = None,
        corr: str = "free",
        age: str | None = None,
    ) -> None:
        self._one_cycle(factor_by, corr)
        self.ar = whole_number("ar", ar, 0)
        if self.ar > 1:
            raise DataError(f"ar must be 0 or 1, not {ar}; for one series, ProbitAR takes any number of lags.")
        options = {"obligors": obligors, "period": period, "rho_by": rho_by, "factor_by": factor_by, "exclude": exclude}
        sample = Sample.read(endog, exog, options, ordered=self.ar > 0).trimmed()
        if obligors is None:
            censor = read_censor(censor, obligors)
            response, _ = read_censored(sample, censor, zeros=True)
            likelihoods = _of_rates(sample, response, self.ar, censor or 0.0)
        else:
            cohorts = Cohorts(*read_counts(sample), sample.draw)
            read_censor(censor, obligors)  # refuses it
            response = cohorts.defaults
            likelihoods = _of_counts(sample, cohorts, self.ar)
        self.likelihood, self.complete_likelihood = likelihoods
        labels = self.likelihood.design.labels
        rhos = ["rho"] if labels is None else [f"rho[{label}]" for label in labels]
        names = [*sample.design.names, *rhos, *["ar.L1"] * self.ar]
        super().__init__(
            sample,
            response,
            names,
            self.likelihood.problem,
            {"ar": self.ar, "censor": censor} | age_settings(sample, age),
        )
        self.is_composite = self.likelihood.composite

    def loglike(self, params: Any) -> float:
        """Evaluate the log-likelihood.

        Parameters
        ----------
        params : array or Series
            The coefficients, each rho and any autocorrelation, in the order of ``param_names``.

        Returns
        -------
        float
            It is minus infinity outside the parameters' range, and NaN if an uncensored rate is 0.
        """
        return self.likelihood.loglike(self._vector(params))

    def score(self, params: Any) -> Array:
        """Evaluate the gradient of the log-likelihood.

        Parameters
        ----------
        params : array or Series
            The coefficients, each rho and any autocorrelation, in the order of ``param_names``.

        Returns
        -------
        array
            An entry for each parameter. At rho = 0 it is taken at 1e-8.
        """
        return self.likelihood.score(self._vector(params))

    def hessian(self, params: Any) -> Array:
        """Evaluate the Hessian of the log-likelihood.

        Parameters
        ----------
        params : array or Series
            The coefficients, each rho and any autocorrelation, in the order of ``param_names``.

        Returns
        -------
        array
            Parameters by parameters. At rho = 0 it is taken at 1e-8.
        """
        return self.likelihood.hessian(self._vector(params))

    @property
    def natural_problem(self) -> Problem:
        """The log-likelihood in the coefficients, each rho and any autocorrelation."""
        return self.likelihood.natural_problem

    def period_terms(self, params: Array) -> Array:
        """Return each period's log-likelihood given the earlier ones. It is NaN if an uncensored rate is 0."""
        likelihood = self.likelihood
        if not likelihood.has_density:
            return np.full(len(self.sample.periods), np.nan)
        return self.sample.sum_by_period(likelihood.period_terms(likelihood.design.working(params)))

    def influence_by_period(self, estimate: Estimate) -> Array:
        """Return each period's part in the estimate's error. A composite fit's `cov` is not the inverse information."""
        if estimate.options["method"] == "moments":
            raise DataError("The method of moments has its own errors, clustered by period. For cov_type= use 'mle'.")
        if self.is_composite:
            restricted = RestrictedProblem(self.natural_problem, estimate.restrictions)
            estimate = replace(estimate, cov=restricted.covariance(estimate.params, np.isnan(estimate.cov.diagonal())))
        return super().influence_by_period(estimate)

    def _restricted_maximum(
        self, problem: Problem, restrictions: Restrictions, search: Search, unrestricted: Estimate
    ) -> Estimate:
        found = super()._restricted_maximum(problem, restrictions, search, unrestricted)
        return replace(found, cov=self.likelihood.own_covariance(found.params, found.cov))

    def _check_maximum_exists(self) -> None:
        """Refuse rates of 0, and rates that do not vary, by the names of their rows."""
        if not self.likelihood.has_density:
            read_rates(self.sample)
        level = self.likelihood.constant_level()
        if level is not None:
            rows = self.sample.design.describe(self.sample.position[self.complete_likelihood.design.level == level])
            raise DataError(
                f"The rates in {self.endog_names!r} are constant given the regressors ({rows}), so rho is 0 and the "
                "likelihood has no maximum."
            )

    def fit(
        self,
        *,
        method: str = "mle",
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> VasicekFitResults:
        """Estimate the model.

        Parameters
        ----------
        method : {"mle", "moments"}
            Maximum likelihood, or the rho at which the model's probability of two joint defaults is the observed one.
            The latter takes rates of 0 as they are.
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        VasicekFitResults
            Its ``params`` are the coefficients, ``rho`` or ``rho[<level>]``, and with ``ar=1`` also ``ar.L1``.
        """
        results: VasicekFitResults = self._fit(
            method=method,
            start_params=start_params,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
        )
        return results

    def _estimate(self, search: Search, method: str = "mle") -> Estimate:
        """Return the estimate by either method, with its covariance in ``params`` and its warnings."""
        likelihood = self.likelihood
        design = likelihood.design
        if choice("method", method, ("mle", "moments")) == "moments":
            if self.ar:
                raise DataError("The method of moments does not estimate ar=1; use method='mle'.")
            search.not_needed("The method of moments")
            params, cov = match_moments(design, likelihood.period, likelihood.observed_moments())
            converged = True
        else:
            self._check_maximum_exists()
            best = search.maximum(likelihood.problem, likelihood.maximum, design.working)
            params = design.natural(best.x)
            slopes = design.natural_slopes(best.x)
            cov = likelihood.covariance(best, likelihood.free(best.x)) * np.outer(slopes, slopes)  # the delta method
            converged = best.converged
        separated, cov = separation(self.exog, cov)
        warnings = self._boundary_warnings(params)
        if separated.any():
            warnings.append(self.sample.without_defaults(separated))
        return Estimate(params, cov, {"method": method}, converged, warnings)

    def _boundary_warnings(self, params: Array) -> list[FitWarning]:
        """Return a warning for each rho, and for an autocorrelation, that is at an end of its range."""
        design = self.likelihood.design
        warnings: list[FitWarning] = [
            BoundaryWarning(
                f"{name} is on its boundary, {rho:g}, and has no standard error; conf_int() gives its interval.",
                parameter=name,
                value=float(rho),
            )
            for name, rho in zip(self.param_names[design.sigmas], params[design.sigmas])
            if not 0 < rho < MAX_RHO - _ROUNDING
        ]
        if np.any(np.abs(params[design.phi]) >= MAX_AR):
            warnings.append(
                NonStationaryWarning(
                    "ar.L1 is on its boundary, a unit root; the long-run PD and rho mean little.",
                    coefficients=params[design.phi].tolist(),
                )
            )
        return warnings

    def results(self, estimate: Estimate) -> VasicekFitResults:
        """Return the results at an `estimate`, be it new or saved."""
        return VasicekFitResults(self, estimate, self.likelihood, self.complete_likelihood)


def _of_rates(sample: Sample, rates: Array, ar: int, censor: float) -> _Likelihoods:
    """Check the sample, and return the likelihoods of its rates. `censor` is 0 if there is none."""
    design = _checked_design(sample, ar)
    previous = _previous_rows(sample) if ar else np.full(len(rates), -1)
    check_regressors(design.sigmas.stop - 1, len(rates))
    of_rows = partial(likelihood_of_rates, design, sample.draw, ar, rates, previous, censor)
    return _Likelihoods(of_rows(~sample.excluded), of_rows(np.ones(len(rates), dtype=bool)))


def _of_counts(sample: Sample, cohorts: Cohorts, ar: int) -> _Likelihoods:
    """Check the sample, and return the likelihoods of its counts."""
    design = _checked_design(sample, ar)
    if cohorts.by_period(cohorts.obligors).max() < 2 and not sample.is_applied:
        raise DataError("No period has two obligors, so rho cannot be estimated; pass period= to group the rows.")
    complete = CountLikelihood.of(design, cohorts, ar)
    fitted = complete.without(sample.excluded) if sample.excluded.any() else complete
    if not fitted.grouped.are_many:  # each distinct row then holds a derivative in each parameter
        check_regressors(design.sigmas.stop - 1, len(fitted.grouped.design.level))
    if ar:
        check_serial_periods(len(sample.periods))
    return _Likelihoods(fitted, complete)


def _checked_design(sample: Sample, ar: int) -> RowDesign:
    """Return the regressors and the levels of rho, if the sample is enough to estimate them."""
    design = RowDesign(sample.exog, *_levels_of(sample))
    sample.require(_FEWEST_PERIODS + ar, design.sigmas.stop + ar)
    sample.check_regressors()
    return design


def _levels_of(sample: Sample) -> tuple[Array, pandas.Index | None]:
    """Return each row's level of ``rho_by`` and the levels' labels, which are None without that option."""
    if "rho_by" not in sample.options:
        return np.zeros(len(sample.position), dtype=np.int64), None
    found = sample.option("rho_by")
    if sample.is_applied and (levels := _levels_of(sample.reference)[1]) is not None:
        return level_of(found, levels), levels
    level, levels = sorted_levels(found)
    check_size(f"levels of {found.name!r} in rho_by=", len(levels), MOST_RHOS, "Name a column of grades or segments.")
    _, first_rows = distinct(sample.period, level)
    periods_by_level = np.bincount(level[first_rows], ~sample.excluded[first_rows])
    for code in np.flatnonzero(periods_by_level < 2):
        raise DataError(f"There are too few periods with {found.name} {show(levels[code])} to give it its own rho.")
    return level, levels


def _previous_rows(sample: Sample) -> Array:
    """Return for each row the row of the period before, in the same series; -1 if there is none."""
    size = len(sample.position)
    keys = [sample.design.history[key].to_numpy()[sample.position] for key in sample.design.keys]
    series = distinct(*keys)[0] if len(sample.periods) < size and keys else np.zeros(size, dtype=np.int64)
    rows = pandas.MultiIndex.from_arrays([series, sample.period])
    if not rows.is_unique:
        raise DataError(
            f"Period {sample.periods[sample.period[rows.duplicated()][0]]} has several rates, and no category in "
            "the formula tells them apart. Add one, such as the rating."
        )
    return np.asarray(rows.get_indexer(pandas.MultiIndex.from_arrays([series, sample.period - 1])))
