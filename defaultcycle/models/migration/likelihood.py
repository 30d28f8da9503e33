"""The likelihood of `VasicekMigration`: an ordered probit with a normal random effect for each period.

The model
---------
An obligor's asset return is sqrt(rho) z + sqrt(1 - rho) e, as in `vasicek.parameters`. A cell is a pair of ratings,
from and to. The obligor ends in the cell's rating or a worse one if its return is below the cell's threshold c. Macro
terms x add x'beta to every threshold. Users
see ``params`` = (c by cell, beta, rho, phi if any).
The likelihood is written in ``theta``, which has

    k = c / sqrt(1 - rho),    b = beta / sqrt(1 - rho)    and    sigma = sqrt(rho / (1 - rho)).              (1)

Given z, a cell with the threshold k, whose next worse cell has k', has the probability

    P(z) = Phi(U) - Phi(L),    U = k + x'b - sigma z,    L = k' + x'b - sigma z.                             (2)

For the best cell of a grade k is infinite, and for its worst k' is minus infinity. With the counts n[t] by cell, and C
the sum of the logs of the multinomial coefficients, independent periods have the log-likelihood

    log L = C + sum over t of log integral of exp(g[t](z)) dPhi(z),    g[t](z) = sum of n[t] log P(z).       (3)

With an autocorrelation phi the integral is over the whole path, as in equation (9) of `vasicek.count_integral`.

Derivatives
-----------
Write f_U and f_L for the normal density at U and at L, each divided by P. Then log P has the derivatives

    in U: f_U,    in L: -f_L,                                                                                (4)
    in U, U: -f_U (U + f_U),    in L, L: f_L (L - f_L),    in U, L: f_U f_L.                                 (5)

U and L have the slope 1 in their own threshold, x in b, and -z in sigma. That gives the gradient s[t](z) and the
Hessian of g[t]. With E for the mean over the factor given the counts, Fisher's identity and Louis's (1982)
give

    score = sum over t of E[s[t]],                                                                           (6)
    Hessian = sum over t of E[the Hessian of g[t]] + Var[sum over t of s[t]].                                (7)
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.models.base.migrations import log_multinomial_coefficients
from defaultcycle.models.vasicek.likelihood import AR_SCALE, MAX_AR, MAX_START_AR, SIGMA_JUST_OFF_ZERO, SMALL_SIGMA
from defaultcycle.models.vasicek.parameters import rho_of, sigma_of
from defaultcycle.numerics.autoregression import yule_walker
from defaultcycle.numerics.binomial_probit import posterior
from defaultcycle.numerics.filters.latent_chain import filter_chain, score_covariance
from defaultcycle.numerics.normal import ndtri
from defaultcycle.numerics.optimize import Evaluation, Optimum, Problem, highest
from defaultcycle.numerics.ordered_probit import FAR, OrderedCohorts, interval_terms

#: The upper bound of sigma, at which rho is 0.99.
_MAX_SIGMA = 10.0
#: A large but plausible change in sigma, which sizes the optimiser's steps.
_SIGMA_SCALE = 0.1
#: The score vanishes at sigma = 0, so a search starts with sigma at least this large.
_LEAST_START_SIGMA = 0.05
#: The step in phi of the difference of scores that gives the Hessian's last row.
_PHI_STEP = 1e-5
#: A threshold's scale is at most so many times its distance from the next, so that no numerical difference crosses it.
_GAPS_A_SCALE = 100


class FactorGivenMigrations(NamedTuple):
    """Each period's term of (3) less C, and the factor's nodes `z` with their `probability` given all counts.

    With an autocorrelation, `by_phi` is the score in phi, and `origins` has P(z[t] | z[t + 1]) for each t but the last.
    """

    period_loglikes: Array
    z: Array
    probability: Array
    by_phi: float = 0.0
    origins: tuple[Array, ...] = ()

    @property
    def mean(self) -> Array:
        """E[z] in each period."""
        return np.asarray(np.sum(self.z * self.probability, axis=1))


class MigrationDerivatives(NamedTuple):
    """In k, b and sigma: the score (6), the Hessian (7), and the gradient of the last period's E[z]."""

    score: Array
    hessian: Array
    of_last_factor: Array


class _CellEnds(NamedTuple):
    """Two matrices of cells by thresholds, with a 1 where the threshold is the cell's k, or its k', of equation (2)."""

    upper: Array
    lower: Array


@dataclass(frozen=True, eq=False)
class MigrationLikelihood:
    """The likelihood of `counts`, which are periods by grades by end states, from the best to default.

    `seen` flags the cells, grades by end states, that have a probability. `ar` is 1 if there is a phi, and else 0.
    `exog` holds x, as periods by terms.
    """

    counts: Array
    seen: Array
    ar: int
    exog: Array

    @cached_property
    def cells(self) -> tuple[Array, ...]:
        """The grade and the end state of each cell that is seen."""
        return np.nonzero(self.seen)

    @cached_property
    def has_threshold(self) -> Array:
        """Whether each cell has a finite threshold, as all but the best of each grade do."""
        grade, _ = self.cells
        return np.asarray(np.diff(grade, prepend=-1) == 0)

    @property
    def macro_at(self) -> slice:
        """The positions of b in ``theta`` and of beta in ``params``. The thresholds come before them."""
        first = int(self.has_threshold.sum())
        return slice(first, first + self.exog.shape[1])

    @property
    def sigma_at(self) -> int:
        """The position of sigma in ``theta`` and of rho in ``params``."""
        return int(self.macro_at.stop)

    @cached_property
    def _ends(self) -> _CellEnds:
        upper = np.eye(len(self.has_threshold))[:, self.has_threshold]
        return _CellEnds(upper, lower=np.roll(upper, -1, axis=0))

    def _cohorts(self, theta: Array) -> OrderedCohorts:
        """Return the counts by cell, with each cell's k and k' of equation (2). `FAR` stands for infinity."""
        grade, end = self.cells
        counts = self.counts[:, grade, end]
        k = theta[: self.macro_at.start]
        return OrderedCohorts(
            defaults=counts @ (end > grade),
            obligors=counts.sum(axis=1),
            period=np.arange(len(counts)),
            counts=counts,
            upper=np.where(self._ends.upper.any(axis=1), self._ends.upper @ k, FAR),
            lower=np.where(self._ends.lower.any(axis=1), self._ends.lower @ k, -FAR),
        )

    def table(self, thresholds: Array) -> Array:
        """Lay out the last axis of `thresholds` as grades by end states.

        A cell that is not seen gets the threshold of the next worse one that is, and so the probability 0.
        """
        grade, end = self.cells
        finite = self.has_threshold
        table = np.full((*thresholds.shape[:-1], *self.seen.shape), -FAR)
        table[..., grade[~finite], end[~finite]] = FAR
        table[..., grade[finite], end[finite]] = thresholds
        return np.maximum.accumulate(table[..., ::-1], axis=-1)[..., ::-1]

    def integrate(self, theta: Array) -> FactorGivenMigrations:
        """Return the integrals of equation (3), and the factor's distribution given the counts."""
        cohorts = self._cohorts(theta)
        periods = len(self.counts)
        shift = self.exog @ theta[self.macro_at]
        sigma = np.full(periods, theta[self.sigma_at])
        if not self.ar:
            period_loglikes, z, probability = posterior(cohorts, shift, sigma)
            return FactorGivenMigrations(period_loglikes, z, probability)
        chain = filter_chain(cohorts, shift, sigma, np.full(periods - 1, theta[-1]))
        by_phi = float(chain.by_phi.sum())
        return FactorGivenMigrations(chain.period_loglikes, chain.grid, chain.smoothed, by_phi, chain.origins)

    def _given_factor(self, theta: Array, factor: FactorGivenMigrations) -> tuple[Array, Array]:
        """Return s[t](z), as periods by nodes by (k, b, sigma), and the first part of equation (7)."""
        cohorts = self._cohorts(theta)
        ends = self._ends
        n = cohorts.counts[:, None]
        # The slopes in b and sigma, which shift all thresholds alike, as periods by nodes by those parameters.
        common = np.concatenate(
            [np.repeat(self.exog[:, None], factor.z.shape[1], axis=1), -factor.z[:, :, None]], axis=2
        )
        shift = (common @ theta[self.macro_at.start : self.sigma_at + 1])[:, :, None]
        upper, lower = cohorts.upper + shift, cohorts.lower + shift  # U and L, periods by nodes by cells
        _, f_upper, f_lower = interval_terms(upper, lower)

        by_thresholds = (n * f_upper) @ ends.upper - (n * f_lower) @ ends.lower  # equation (4)
        by_common = common * by_thresholds.sum(axis=2, keepdims=True)

        # The terms of equation (5), times each node's probability and each cell's count.
        weights = factor.probability[:, :, None] * n
        uu, ll, ul = (
            weights * -f_upper * (upper + f_upper),
            weights * f_lower * (lower - f_lower),
            weights * f_upper * f_lower,
        )
        between_neighbours = (ends.upper.T * ul.sum(axis=(0, 1))) @ ends.lower
        own = uu.sum(axis=(0, 1)) @ ends.upper + ll.sum(axis=(0, 1)) @ ends.lower
        with_shift = (uu + ul) @ ends.upper + (ll + ul) @ ends.lower  # in a threshold and in the common shift
        across = np.tensordot(common, with_shift, ([0, 1], [0, 1]))
        of_common = np.tensordot(common * with_shift.sum(axis=2, keepdims=True), common, ([0, 1], [0, 1]))
        hessian = np.block([[np.diag(own) + between_neighbours + between_neighbours.T, across.T], [across, of_common]])
        return np.concatenate([by_thresholds, by_common], axis=2), hessian

    def derivatives(self, theta: Array, factor: FactorGivenMigrations) -> MigrationDerivatives:
        """Return equations (6) and (7). The gradient of the last E[z] is the covariance of that z with the score."""
        scores, expected_hessian = self._given_factor(theta, factor)
        score_variance, score_given_last = score_covariance(scores, factor.probability, factor.origins)
        return MigrationDerivatives(
            score=np.tensordot(factor.probability, scores, 2),
            hessian=expected_hessian + score_variance,
            of_last_factor=(factor.probability[-1] * factor.z[-1]) @ score_given_last,
        )

    def _evaluate(self, theta: Array) -> Evaluation:
        """Return equations (3), (6) and (7). The Hessian's row for phi is a one-sided difference of the score."""
        cohorts = self._cohorts(theta)
        if np.any(cohorts.upper <= cohorts.lower):  # the thresholds are out of order
            return -np.inf, np.full(len(theta), np.nan), None
        factor = self.integrate(theta)
        score, hessian, _ = self.derivatives(theta, factor)
        if self.ar:
            score = np.append(score, factor.by_phi)
            moved = np.append(theta[:-1], theta[-1] + _PHI_STEP)
            moved_factor = self.integrate(moved)
            moved_scores, _ = self._given_factor(moved, moved_factor)
            moved_score = np.append(np.tensordot(moved_factor.probability, moved_scores, 2), moved_factor.by_phi)
            hessian = np.pad(hessian, (0, 1))
            hessian[-1] = hessian[:, -1] = (moved_score - score) / _PHI_STEP
        return float(factor.period_loglikes.sum()) + self._constant, score, hessian

    @cached_property
    def _constant(self) -> float:
        """C of equation (3)."""
        return log_multinomial_coefficients(self.counts)

    @cached_property
    def _pooled(self) -> Array:
        """The thresholds at the maximum for rho = 0: the probits of the shares that ended in a cell or a worse one."""
        or_worse = np.cumsum(self.counts.sum(axis=0)[:, ::-1], axis=1)[:, ::-1]
        shares = or_worse / np.maximum(or_worse[:, :1], 1)
        return ndtri(shares[self.cells][self.has_threshold])

    @cached_property
    def problem(self) -> Problem:
        """The log-likelihood in ``theta``, with its bounds."""
        pooled = self._cohorts(self._pooled)
        width = pooled.upper - pooled.lower
        gap = np.minimum(width @ self._ends.upper, width @ self._ends.lower)
        problem = Problem.unbounded(self._evaluate, np.minimum(_GAPS_A_SCALE * gap, 1))
        for spread in self.exog.std(axis=0):
            problem = problem.extended(1, _SIGMA_SCALE / spread, -np.inf, np.inf)
        return problem.extended(1, _SIGMA_SCALE, 0.0, _MAX_SIGMA).extended(self.ar, AR_SCALE, -MAX_AR, MAX_AR)

    @cached_property
    def natural_problem(self) -> Problem:
        """The log-likelihood in ``params``, with their bounds."""
        upper = self.problem.upper.copy()
        upper[self.sigma_at] = rho_of(upper[self.sigma_at])
        return replace(self.problem, evaluate=self._evaluate_natural, upper=upper)

    def _evaluate_natural(self, params: Array) -> Evaluation:
        """Return equation (3) and its gradient in ``params``. That is taken just off rho = 0, where it is 0 / 0."""
        theta = self.working(params)
        off_zero = theta.copy()
        off_zero[self.sigma_at] = max(theta[self.sigma_at], SIGMA_JUST_OFF_ZERO)
        loglike, score, _ = self._evaluate(off_zero)
        if theta[self.sigma_at] != off_zero[self.sigma_at]:
            loglike = self._evaluate(theta)[0]
        return loglike, np.linalg.solve(self.natural_jacobian(off_zero).T, score), None

    def working(self, params: Array) -> Array:
        """Return ``theta`` for ``params``, by equation (1). `params` is one vector or has one in each row."""
        c, rho, phi = np.split(params, [self.sigma_at, self.sigma_at + 1], axis=-1)
        return np.concatenate([c / np.sqrt(1 - rho), sigma_of(rho), phi], axis=-1)

    def natural(self, theta: Array) -> Array:
        """Return ``params`` for ``theta``, which is one vector or has one in each row: the inverse of equation (1)."""
        k, sigma, phi = np.split(theta, [self.sigma_at, self.sigma_at + 1], axis=-1)
        r = np.hypot(1, sigma)
        return np.concatenate([k / r, sigma**2 / r**2, phi], axis=-1)

    def natural_jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `natural`, as entries of ``params`` by entries of ``theta``."""
        at = self.sigma_at
        sigma = theta[at]
        r = np.hypot(1, sigma)
        jacobian = np.eye(len(theta))
        jacobian[:at, :at] /= r
        jacobian[:at, at] = -theta[:at] * sigma / r**3
        jacobian[at, at] = 2 * sigma / r**4
        return jacobian

    def maximum(self) -> Optimum:
        """Return the maximum in ``theta``. If sigma ends small, it is compared with the maximum for sigma = 0.

        The search starts from a regression of the periods' shifts of the pooled thresholds, and its residuals.
        """
        shift, precision = self._cohorts(self._pooled).empirical
        design = np.column_stack([np.ones(len(shift)), self.exog - self.exog.mean(axis=0)])[precision > 0]
        shift = shift[precision > 0]
        b = np.linalg.lstsq(design, shift, rcond=None)[0][1:]
        shift, level = shift - design[:, 1:] @ b, self.exog.mean(axis=0) @ b
        sigma = max(float(shift.std()), _LEAST_START_SIGMA)
        phi = np.clip(yule_walker(shift, 1), -MAX_START_AR, MAX_START_AR) if self.ar else np.zeros(0)
        best = self.problem.maximize(np.concatenate([self._pooled * np.hypot(1, sigma) - level, b, [sigma], phi]))
        if best.x[self.sigma_at] > SMALL_SIGMA:
            return best
        start = np.concatenate([self._pooled - level, b, np.zeros(1 + self.ar)])
        upper = np.where(np.arange(len(start)) < self.sigma_at, self.problem.upper, 0)
        lower = np.where(np.arange(len(start)) < self.sigma_at, self.problem.lower, 0)
        without_factor = self.problem.at(
            replace(self.problem, lower=lower, upper=upper).maximize(start).x if len(b) else start
        )
        return highest(without_factor, [best])
