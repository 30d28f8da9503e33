"""The estimator: a Bayesian regression that is updated period by period, for each of several candidate equations.

A candidate has an order p, a discount factor delta, and a prior scale s0. Let x[t] hold the regressors and the p lags.
Before period t, the coefficients have the mean m and the covariance S C, and the variance has the estimate S = d / n.
West and Harrison (1997, section 10.8) then give the forecast and its update:

    e = y[t] - x[t]'m  is Student with n degrees of freedom and the squared scale S q,   q = 1 + x[t]'C x[t],     (1)
    C^-1 += x[t] x[t]',    m += C x[t] e,                                                                        (2)
    n = delta (n + 1),     d = delta (d + e^2 / q).                                                              (3)

So m is a ridge estimate, whatever delta is, and S is a mean of squared errors that forgets the older ones. An excluded
period updates nothing. All candidates explain the same periods and are equally likely beforehand, so

    a candidate's weight is in proportion to the product of its densities (1).                                   (4)

The priors are ours. They centre on a random walk, and are written as observations of the coefficients, each with an
error of standard deviation 1 (`_prior_observations`). That covariance is s0^2 C at the start, where S is s0^2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal, special

from defaultcycle._typing import Array
from defaultcycle.models.probit_ar.series import ProbitSeries

#: The prior scales s0. Quarterly loan series have about 0.03. The others span smooth monthly series and yearly bond
#: defaults, so that the data choose the scale, and no series is fitted with another's.
PRIOR_SCALES = (0.003, 0.01, 0.03, 0.1, 0.3)
#: The prior's n: the fewest at which Student's t has a variance.
PRIOR_DEGREES_OF_FREEDOM = 3
#: The prior standard deviation of lag 1's coefficient about 1. Lag j + 1 has this over j, about 0, so that a distant
#: lag needs more evidence.
LAG_SD = 0.5


class VariancePaths(NamedTuple):
    """The n and the S before each explained period, and after the last. Both are candidates by periods."""

    degrees_of_freedom: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Recursion:
    """The candidates after the periods of a `series`, whose order is the highest. Arrays have a row for each.

    `mean` is m, with zeros for the lags that a candidate lacks, and `root` times its transpose is C.
    """

    series: ProbitSeries
    order: Array
    discount: Array
    mean: Array
    root: Array
    paths: VariancePaths
    #: The log of the product in (4).
    log_evidence: Array

    @classmethod
    def run(cls, series: ProbitSeries, orders: Sequence[int], discounts: Sequence[float]) -> "Recursion":
        """Run (1) to (3) for each order, discount and prior scale."""
        by_scale = [_Regressions.run(series, scale) for scale in PRIOR_SCALES]
        candidates = list(product(orders, discounts, by_scale))
        order, discount = (np.array([candidate[at] for candidate in candidates]) for at in (0, 1))
        of_order = [regressions.of(series.exog.shape[1] + lags) for lags, _, regressions in candidates]
        errors, q, mean, root = map(np.array, zip(*of_order))

        start = np.full(len(candidates), float(PRIOR_DEGREES_OF_FREEDOM))
        prior_variance = np.array([regressions.scale**2 for _, _, regressions in candidates])
        paths = _discounted(discount, discount * start, prior_variance, errors**2 / q)
        n, variance = paths.degrees_of_freedom[:, :-1], paths.variance[:, :-1] * q
        log_densities = (
            -special.betaln(n / 2, 0.5) - np.log(n * variance) / 2 - (n + 1) / 2 * np.log1p(errors**2 / variance / n)
        )
        return cls(series, order, discount, mean, root, paths, log_densities.sum(axis=1))

    @cached_property
    def weights(self) -> Array:
        """Equation (4)."""
        return np.asarray(special.softmax(self.log_evidence))

    @cached_property
    def likeliest(self) -> int:
        """The position of the likeliest candidate of the likeliest order."""
        order = np.argmax(np.bincount(self.order, self.weights))
        return int(np.argmax(np.where(self.order == order, self.log_evidence, -np.inf)))

    @cached_property
    def mean_square(self) -> float:
        """The shocks' variance over the whole sample: the likeliest candidate's mean squared residual."""
        residuals = self.series.target - self.series.regressors @ self.mean[self.likeliest]
        coefficients = self.series.exog.shape[1] + self.order[self.likeliest]
        return float(residuals @ residuals / (len(residuals) - coefficients))

    def paths_on(self, other: ProbitSeries) -> VariancePaths:
        """Follow the variance through the periods of an `other` series, to which the fit is applied.

        A variance that drifts is a state, like the lags, so (3) goes on with the fitted m and C. A constant variance is
        a parameter, and is kept. Periods that the two series share at their start keep the fit's own path.
        """
        own, new = (np.column_stack([series.regressors, series.target]) for series in (self.series, other))
        both = min(len(own), len(new))
        shared = int(np.sum(np.logical_and.accumulate(np.all(own[:both] == new[:both], axis=1))))
        x, y = other.regressors[shared:], other.target[shared:]
        squares = (y - self.mean @ x.T) ** 2 / (1 + np.sum((x @ self.root) ** 2, axis=2))
        n, variance = (path[:, shared or -1] for path in self.paths)
        later = _discounted(self.discount, n, variance, squares)
        drifts = self.discount[:, None] < 1
        return VariancePaths(
            *(np.hstack([path[:, :shared], np.where(drifts, on, path[:, -1:])]) for path, on in zip(self.paths, later))
        )


def _discounted(discount: Array, degrees_of_freedom: Array, variance: Array, squares: Array) -> VariancePaths:
    """Run (3) for each candidate from its n and S, over the `squares` e^2 / q, which are candidates by periods."""
    n, d = np.empty((2, len(discount), squares.shape[1] + 1))
    for delta in np.unique(discount):
        rows = discount == delta
        added_to_n = np.column_stack([degrees_of_freedom[rows], np.full(squares[rows].shape, delta)])
        added_to_d = np.column_stack([(degrees_of_freedom * variance)[rows], delta * squares[rows]])
        n[rows], d[rows] = signal.lfilter([1], [1, -delta], [added_to_n, added_to_d])
    return VariancePaths(n, d / n)


def _prior_observations(series: ProbitSeries) -> tuple[Array, Array]:
    """Return the prior as rows of regressors and their responses. It does not depend on how the regressors are coded.

    - At the regressors' means, the probit stays where it stood in the first periods, to within 1.
    - The regressors' effect varies over the sample with a standard deviation of about 1, which is very wide.
    - Lag 1's coefficient is 1 and the others are 0, to within `LAG_SD` and its fractions.
    """
    exog, terms = series.long_run_exog, series.exog.shape[1]
    level = series.y[: max(series.order, 1)].mean()
    lag_sd = LAG_SD / np.maximum(np.arange(series.order), 1)
    at_means = np.append(exog.mean(axis=0), np.full(series.order, level))
    of_effects = np.pad((exog - exog.mean(axis=0)) / np.sqrt(len(exog)), [(0, 0), (0, series.order)])
    of_lags = np.pad(np.diag(1 / lag_sd), [(0, 0), (terms, 0)])
    responses = np.concatenate([[level], np.zeros(len(exog)), (np.arange(series.order) == 0) / lag_sd])
    return np.vstack([at_means, of_effects, of_lags]), responses


class _Regressions(NamedTuple):
    """The steps (1) and (2) under one prior `scale`, for every order at once.

    With C^-1 = L L' and L lower triangular, an equation with the first k regressors has the first k rows and columns
    of L. So its x'm and x'C x are the first k terms of two sums, whose terms are in `forecasts` and `leverages`.
    """

    scale: float
    target: Array
    #: Periods by regressors.
    forecasts: Array
    leverages: Array
    #: After the last period: the inverse of L', and L'm.
    root: Array
    effects: Array

    @classmethod
    def run(cls, series: ProbitSeries, scale: float) -> "_Regressions":
        """Work in the coordinates in which the prior is standard normal, where C^-1 is well conditioned."""
        rows, responses = _prior_observations(series)
        orthogonal, triangle = np.linalg.qr(rows)
        to_natural = linalg.solve_triangular(triangle, np.eye(len(triangle)))
        x, y = series.regressors @ to_natural, series.target
        precision = np.cumsum([scale**2 * np.eye(len(triangle)), *(x[:, :, None] * x[:, None])], axis=0)
        weighted_mean = np.cumsum(np.vstack([scale**2 * responses @ orthogonal, x * y[:, None]]), axis=0)
        inverse = np.linalg.inv(np.linalg.cholesky(precision))
        effects, whitened = np.einsum("tij,tj->ti", inverse, weighted_mean), np.einsum("tij,tj->ti", inverse[:-1], x)
        return cls(scale, y, whitened * effects[:-1], whitened**2, to_natural @ inverse[-1].T, effects[-1])

    def of(self, size: int) -> tuple[Array, Array, Array, Array]:
        """Return each period's e and q, and the last m and root of C, of the equation with `size` regressors."""
        root = self.root * (np.arange(len(self.root)) < size)
        errors = self.target - self.forecasts[:, :size].sum(axis=1)
        return errors, 1 + self.leverages[:, :size].sum(axis=1), root @ self.effects, root
