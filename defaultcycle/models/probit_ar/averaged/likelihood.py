"""The likelihood of the likeliest equation, from which `llf`, the residuals and robust errors come.

The parameters are (gamma, beta, sigma2), where sigma2 is the next period's S. An earlier period's is h[t] sigma2, with
the h[t] and the degrees of freedom that the recursion found before it. With f the density of the shocks' law and
z[t] = U[t] / sqrt(h[t] sigma2), a rate has the log density

    log f(z[t]) - log(h[t] sigma2) / 2 - log phi(y[t]).                                                          (1)

A count of N obligors stands for an interval of rates of width 1 / N, so its log probability is about (1) less log N.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, stats

from defaultcycle._typing import Array
from defaultcycle.models.probit_ar.averaged.recursion import Recursion, VariancePaths
from defaultcycle.models.probit_ar.averaged.shocks import ShockLaw
from defaultcycle.models.probit_ar.likelihood import ProbitARLikelihood, ShockMoments
from defaultcycle.models.probit_ar.series import ClosedFormEstimate
from defaultcycle.numerics.binomial_probit import Cohorts
from defaultcycle.numerics.normal import ndtr
from defaultcycle.numerics.optimize import Evaluation, Problem
from defaultcycle.numerics.quadrature import hermite

#: The Gauss-Hermite nodes over a period's variance. With so many, a mean rate errs by under 0.1%.
_NODES = 32
#: The most of a shock's variance that is put down to sampling noise. A correlation is divided by what is left.
_MOST_NOISE = 0.75


@dataclass(frozen=True, eq=False)
class AveragedLikelihood(ProbitARLikelihood):
    """The `series` has the likeliest order. The `recursion` is the fitted sample's, and the `paths` are this one's."""

    law: ShockLaw
    recursion: Recursion
    paths: VariancePaths
    #: The counts behind the rates, if there are any.
    counts: Cohorts | None

    @cached_property
    def estimate(self) -> ClosedFormEstimate:
        """The likeliest candidate's m and S. The covariance of m is C times the variance over the whole sample."""
        recursion, size = self.recursion, self.series.regressors.shape[1]
        best = recursion.likeliest
        n, variance = (path[best, -1] for path in recursion.paths)
        root = recursion.root[best, :size, :size]
        cov = linalg.block_diag(recursion.mean_square * root @ root.T, 2 * variance**2 / n)
        return ClosedFormEstimate(np.append(recursion.mean[best, :size], variance), cov)

    @cached_property
    def relative_variances(self) -> Array:
        """The h[t] of each explained period, and then of the next. That is 1, but on data that a fit is applied to."""
        best = self.recursion.likeliest
        return self.law.relative_variances(np.append(self.paths.variance[best], self.estimate.params[-1]))[:-1]

    def _law_in(self, periods: Array, params: Array) -> tuple[Array, Array]:
        """Return the scale and the degrees of freedom before each of some flagged `periods`."""
        explained = self.series.explained
        earlier = (np.cumsum(explained) - explained)[periods]
        degrees_of_freedom = self.paths.degrees_of_freedom[self.recursion.likeliest, earlier]
        return np.sqrt(params[-1] * self.relative_variances[earlier]), degrees_of_freedom

    @cached_property
    def problem(self) -> Problem:
        return replace(super().problem, evaluate=self._evaluate)

    def _evaluate(self, params: Array) -> Evaluation:
        return float(self.period_terms(params).sum()), self.period_scores(params).sum(axis=0), None

    def period_terms(self, params: Array) -> Array:
        """Compute (1)."""
        series = self.series
        scale, n = self._law_in(series.explained, params)
        terms = self.law.log_density(series.residuals(params) / scale, n) - np.log(scale)
        terms -= stats.norm.logpdf(series.target)
        return series.by_period(
            terms if self.counts is None else terms - np.log(self.counts.obligors[series.explained])
        )

    def period_scores(self, params: Array) -> Array:
        """Compute the gradient of (1), as periods by parameters."""
        series = self.series
        scale, n = self._law_in(series.explained, params)
        z = series.residuals(params) / scale
        slope = self.law.slope(z, n)
        of_sigma2 = -(1 + z * slope) / (2 * params[-1])
        return series.by_period(np.column_stack([-series.regressors * (slope / scale)[:, None], of_sigma2]))

    def influence_by_period(self, params: Array) -> Array:
        """Compute each period's part in the estimate's error: C x U, and its discounted share of U^2 - S."""
        series, best = self.series, self.recursion.likeliest
        u, size = series.residuals(params), series.regressors.shape[1]
        root = self.recursion.root[best, :size, :size]
        shares = self.recursion.discount[best] ** np.arange(len(u))[::-1]
        of_sigma2 = shares / shares.sum() * (u**2 - params[-1])
        return series.by_period(np.column_stack([series.regressors * u[:, None] @ root @ root.T, of_sigma2]))

    def one_step_pds(self, params: Array) -> Array:
        """Return each period's mean PD given the earlier ones, from the `first` on."""
        series, (scores, weights) = self.series, hermite(_NODES)
        scale, n = self._law_in(np.arange(len(series.y)) >= series.first, params)
        variances = scale**2 * self.law.variance(scores[:, None], n)
        return np.asarray(weights @ ndtr(series.all_regressors @ params[:-1] / np.sqrt(1 + variances)))

    def normal_scores(self, params: Array) -> Array:
        """Return Phi^-1 of each rate's cdf given the earlier periods, from the `first` on."""
        series = self.series
        scale, n = self._law_in(np.arange(len(series.y)) >= series.first, params)
        return self.law.normal_score((series.y[series.first :] - series.all_regressors @ params[:-1]) / scale, n)

    @cached_property
    def noise_share(self) -> float:
        """The share of the shocks' variance that is the counts' sampling noise."""
        if self.counts is None:
            return 0.0
        return min(float(np.mean(1 / self.counts.empirical[1][self.series.explained])) / self.recursion.mean_square, 1)

    def shocks(self, params: Array) -> ShockMoments:
        """Each normal score is the sum of a shock and of sampling noise, which share its unit variance."""
        explained, noise = self.series.explained, min(self.noise_share, _MOST_NOISE)
        scores = np.pad(self.normal_scores(params), (self.series.first, 0))
        return ShockMoments(np.where(explained, scores * np.sqrt(1 - noise), 0), np.where(explained, noise, 1))
