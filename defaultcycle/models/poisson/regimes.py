"""`ERPoissonMixture`: its input and its estimation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError, FitWarning, IdentificationWarning, collected
from defaultcycle.migration.regime_paths import REGIMES
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.responses import read_regimes
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.search import Search
from defaultcycle.models.poisson.counts import PoissonCounts
from defaultcycle.models.poisson.p_recession import ByTarget, by_target_period
from defaultcycle.models.poisson.regimes_likelihood import RegimeLikelihood
from defaultcycle.models.poisson.regimes_results import ERPoissonMixtureResults
from defaultcycle.models.scenarios.ageing import age_settings
from defaultcycle.numerics.optimize import covariance, separation
from defaultcycle.tables.columns import Column

#: An expected count below this is on its way to 0.
_NO_DEFAULTS = 1e-4


class ERPoissonMixture(Model):
    """Default counts that are Poisson with mean obligors exp(x'b[s]), where s is expansion or recession.

    The regimes are observed (`recession`) or latent. Their law is a constant ``p_recession``, the probabilities that
    you give, or a Markov chain with ``switch.to_recession`` and ``switch.to_expansion``. Of latent regimes, the one
    with more defaults is the recession. With observed regimes `llf` includes the probability of the flags.

    Parameters
    ----------
    endog : array or Series
        Counts of defaults.
    exog : array or DataFrame, optional
        The regressors, constant included. By default only an intercept.
    obligors : column name, array, Series or int, optional
        The number at risk. By default 1, so that a rate is an expected count.
    period : column name, array or Series, optional
        Rows of one period share its regime. By default each row is its own period.
    recession : column name, array or Series, optional
        1 in a recession, else 0.
    p_recession : column name, array, Series, float or fitted ProbitRecession, optional
        The probability that each period itself is a latent recession. A Series by period is matched by date. A
        probit's ``predict()`` is labelled `horizon` periods earlier, so pass the probit's fit and not that.
    markov : bool
        Whether the regime depends on the one before.
    exclude : slice or list of periods, optional
        Periods whose responses leave the likelihood; a slice includes both ends. They still serve as lags, and as the
        state that a forecast starts from.
    age : str, optional
        The formula's variable that counts the periods since origination. Loans then get older in an outlook.

    References
    ----------
    Pederzoli (2007), Default risk: Poisson mixture and the business cycle.

    Examples
    --------
    >>> banks = dc.datasets.load("us_bank_failures")
    >>> model = dc.ERPoissonMixture.from_formula("defaults ~ 1", banks, obligors="obligors", recession="recession")
    >>> model.fit().regime_pd().iloc[0].round(6).tolist()
    [0.003047, 0.010429]
    """

    counted = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        obligors: PerRow = None,
        period: PerRow = None,
        recession: PerRow = None,
        p_recession: Any = None,
        markov: bool = False,
        exclude: Any = None,
        age: str | None = None,
    ) -> None:
        if p_recession is not None and (markov or recession is not None):
            raise DataError("p_recession= gives the law of latent regimes; it does not go with recession= or markov=.")
        options = {"obligors": obligors, "period": period, "recession": recession, "exclude": exclude}
        if isinstance(p_recession := by_target_period(p_recession), ByTarget):
            with collected():  # The next reading gives any warning.
                dated = Sample.read(endog, exog, options)
            p_recession = Column("p_recession", p_recession.at(dated.time).to_numpy(), dated.design.rows)
        sample = Sample.read(endog, exog, options | {"p_recession": p_recession}, ordered=markov).trimmed()
        names = [f"{regime}.{term}" for regime in REGIMES for term in sample.design.names]
        sample.require(3, len(names))
        self.markov, counts = bool(markov), PoissonCounts.read(sample)
        sample.check_regressors()
        observed = None if recession is None else read_regimes(sample)
        given = None
        if observed is not None:
            for flag, regime in enumerate(REGIMES):
                sample.check_regressors(observed[sample.period] == flag, f" in the {regime} periods")
        if p_recession is not None:
            given = sample.per_period("p_recession", sample.option("p_recession").fractions())
            if (given.max() == 0 or given.min() == 1) and not sample.is_applied:
                raise DataError(f"p_recession is {given[0]:g} in every period, so the data has only one regime.")
        self.likelihood = RegimeLikelihood(counts, self.markov, observed, given).without(sample.excluded)
        names += self.likelihood.law_names
        super().__init__(
            sample, counts.defaults, names, self.likelihood.problem, {"markov": self.markov} | age_settings(sample, age)
        )
        self.df_model += self.exog.shape[1]

    def fit(
        self,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ERPoissonMixtureResults:
        """Estimate by maximum likelihood. Latent regimes are searched from several starts, the same every time.

        Parameters
        ----------
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        ERPoissonMixtureResults
            Its ``params`` are each regime's coefficients, on the log-rate scale, and then those of the regimes' law.
        """
        results: ERPoissonMixtureResults = self._fit(
            start_params=start_params, maxiter=maxiter, disp=disp, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
        )
        return results

    def _estimate(self, search: Search) -> Estimate:
        likelihood, warnings = self.likelihood, list[FitWarning]()
        best = search.maximum(self.problem, likelihood.maximum)
        if likelihood.looks_like_one_regime(best):
            warnings.append(
                IdentificationWarning(
                    "The counts look like one regime: two fit hardly better, so the regimes are not identified.",
                    parameters=self.param_names,
                )
            )
        inside = self.problem.inside(best.x)
        cov, means = covariance(self.problem.hessian(best.x), inside), likelihood.everything.means(best.x)
        for at, regime in enumerate(REGIMES):
            lost, cov = separation(self.exog, cov, at * likelihood.terms)
            if np.any(lost := lost & (means[:, at] < _NO_DEFAULTS)):
                warnings.append(self.sample.without_defaults(lost, f" in {regime}"))
        warnings += self._on_boundary(best.x.round(), ~inside)
        return Estimate(best.x, cov, {}, best.converged, warnings)

    @property
    def coefficient_blocks(self) -> list[int]:
        """The positions of the coefficients in expansion, and of those in recession."""
        return [0, self.likelihood.terms]

    @property
    def coefficient_count(self) -> int:
        """The coefficients of both regimes."""
        return 2 * self.likelihood.terms

    @property
    def used_periods(self) -> Array:
        """Whether each period has a term. An observed Markov chain has one for an excluded period's regime too."""
        return np.asarray(super().used_periods | (self.markov and self.likelihood.observed is not None))

    def period_terms(self, params: Array) -> Array:
        """Return each period's log-likelihood given the earlier ones."""
        terms = self.likelihood.infer(params).period_loglikes + self.likelihood.counts.period_constants
        return self.sample.sum_by_period(terms)

    def results(self, estimate: Estimate) -> ERPoissonMixtureResults:
        return ERPoissonMixtureResults(self, estimate, self.likelihood)
