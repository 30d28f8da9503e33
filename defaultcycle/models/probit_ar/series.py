"""`ProbitAR` on observed default rates, which are taken for the true PDs: its estimators and its likelihood.

The symbols are those of this folder's header. The n periods that are explained form a linear regression,

    y = X gamma + L beta + U,                                                                   (1)

where L holds the lags of y. A rate is Phi(y), so by a change of variables the log density of the rates is

    log f = (y'y - U'U / sigma2 - n log sigma2) / 2.                                            (2)

The two-step estimator is that of Hoese and Vogl (2005), sections 5.1 and 5.2. Step one takes beta from the Yule-Walker
equations of y, so that the estimate is stationary. Step two regresses y - L beta on X by least squares. Step one omits
V, which therefore must be uncorrelated with L. That holds under HV (4), but not if the macro series are persistent.
The estimator is then inconsistent, whereas least squares on (1) is not. With ``seasonal=True``, step one takes y about
its seasons' means.

The paper gives no standard errors, and those of step two alone would treat beta as known. The covariance of both steps
is ours. Write A+ for the pseudo-inverse (A'A)^-1 A', and Lc for L less its column means. To first order, step one is
the regression of y on Lc, whose error term is V + U. So the errors of the two steps are

    d_beta = Lc+ (V + U),      d_gamma = X+ (U - L d_beta).                                     (3)

Stacked, they are M_V V + M_U U with M_V = (-X+ L Lc+; Lc+) and M_U = M_V + (X+; 0). By HV (4) their covariance is

    sigma_U^2 M_U M_U' + sigma_V^2 M_V M_V'.                                                    (4)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from defaultcycle._typing import Array
from defaultcycle.numerics import autoregression
from defaultcycle.numerics.filters.censored_chain import Censored, Predictions
from defaultcycle.numerics.optimize import Evaluation

#: A censored start needs a stationary law, so for that alone the autocorrelation is kept this far inside its range.
_NEAR_UNIT_ROOT = 0.995


class ProbitARParameters(NamedTuple):
    """The parts of a parameter vector. If it has a leading axis of draws, so has each part."""

    gamma: Array
    beta: Array
    sigma2: Array


class MacroImpact(NamedTuple):
    """The law of the regressors' effect. The `mean` is alpha + mu_V, and the `variance` is sigma_V^2."""

    mean: Array
    variance: Array


class ClosedFormEstimate(NamedTuple):
    """An estimate of (gamma, beta, sigma2), and its covariance."""

    params: Array
    cov: Array


@dataclass(frozen=True)
class ProbitSeries:
    """The observed probits `y`, one for each period, and their regressors.

    Row t of `exog` drives period t + `delay`, and `constant` flags the intercept among its columns. Only the periods
    flagged in `used` are explained; the others serve as lags, as do the first `hold_back`. The last `seasons` columns
    of `exog` are seasonal dummies.
    """

    y: Array
    exog: Array
    constant: Array
    delay: int
    order: int
    used: Array
    seasons: int = 0
    hold_back: int = 0

    @property
    def first(self) -> int:
        """The first period with all its lags and regressors."""
        return max(self.order, self.delay, self.hold_back)

    @cached_property
    def explained(self) -> Array:
        """Whether each period is a row of (1)."""
        return np.asarray(self.used & (np.arange(len(self.y)) >= self.first))

    @cached_property
    def all_regressors(self) -> Array:
        """X and then L, in every period from `first` on."""
        lags = [self.y[self.first - k : len(self.y) - k] for k in range(1, self.order + 1)]
        return np.column_stack([self.exog[self.first - self.delay :], *lags])

    @cached_property
    def regressors(self) -> Array:
        """X and then L, in the periods that are explained."""
        return np.asarray(self.all_regressors[self.used[self.first :]])

    @cached_property
    def target(self) -> Array:
        """The left side of (1)."""
        return np.asarray(self.y[self.explained])

    @cached_property
    def long_run_exog(self) -> Array:
        """The regressors that drive the used periods. They are the sample from which the law of V is estimated."""
        return np.asarray(self.exog[self.used[self.delay :]])

    @property
    def spans_constant(self) -> bool:
        """Whether the regressors can make a constant, as an intercept or a full set of dummies does."""
        return bool(np.allclose(self.exog @ _pseudo_inverse(self.exog).sum(axis=1), 1))

    def split(self, params: Array) -> ProbitARParameters:
        """Name the parts of one parameter vector, or of draws by parameters."""
        terms = self.exog.shape[1]
        return ProbitARParameters(params[..., :terms], params[..., terms:-1], params[..., -1])

    def macro_impact(self, gamma: Array) -> MacroImpact:
        """Estimate the law of gamma'X by its sample mean and variance (section 5.1), for one gamma or for each row."""
        effect = self.long_run_exog @ gamma.T  # periods, or periods by draws
        mean = effect.mean(axis=0)
        # np.var takes absolute values, which would spoil derivatives by complex steps.
        return MacroImpact(mean, np.sum((effect - mean) ** 2, axis=0) / (len(effect) - 1))

    def residuals(self, params: Array) -> Array:
        """Return U of (1)."""
        return np.asarray(self.target - self.regressors @ params[:-1])

    def likelihood(self, params: Array) -> Evaluation:
        """Compute (2), with its gradient and Hessian."""
        x, y, u, sigma2 = self.regressors, self.target, self.residuals(params), params[-1]
        n, squares = len(u), u @ u
        value = (y @ y - squares / sigma2 - n * np.log(sigma2)) / 2
        gradient = np.append(u @ x, (squares / sigma2 - n) / 2) / sigma2
        hessian = block_diag(-x.T @ x / sigma2, n / (2 * sigma2**2) - squares / sigma2**3)
        hessian[-1, :-1] = hessian[:-1, -1] = -u @ x / sigma2**2
        return float(value), gradient, hessian

    def period_terms(self, params: Array) -> Array:
        """Compute each period's term of (2), which is 0 unless it is explained."""
        y, u, sigma2 = self.target, self.residuals(params), params[-1]
        return self.by_period((y**2 - u**2 / sigma2 - np.log(sigma2)) / 2)

    def period_scores(self, params: Array) -> Array:
        """Compute the gradient of each period's term, as periods by parameters."""
        u, sigma2 = self.residuals(params), params[-1]
        return self.by_period(np.column_stack([self.regressors * u[:, None], (u**2 / sigma2 - 1) / 2]) / sigma2)

    def by_period(self, of_explained: Array) -> Array:
        """Spread values of the explained periods over all the periods, with zeros elsewhere."""
        values = np.zeros((len(self.y), *of_explained.shape[1:]))
        values[self.explained] = of_explained
        return values

    def censored_predictions(self, points: Array, censored: Array) -> Predictions:
        """Filter the law of each probit given the earlier ones, where those flagged in `censored` are upper bounds.

        `points` is draws by parameters, and the order is 0 or 1. The periods before `first` have the stationary law,
        HV (5). That matters only if the last of them is censored.
        """
        gamma, lag_coefficients, sigma2 = self.split(points)
        beta = lag_coefficients.sum(axis=1)  # This is 0 for order 0.
        impact = self.macro_impact(gamma)
        stationary_beta = np.clip(beta, -_NEAR_UNIT_ROOT, _NEAR_UNIT_ROOT)
        stationary_mean = impact.mean / (1 - stationary_beta)
        stationary_variance = (sigma2 + impact.variance) / (1 - stationary_beta**2)

        period = np.arange(len(self.y))
        has_lags = period >= self.first
        drive = np.where(has_lags, gamma @ self.exog[np.maximum(period - self.delay, 0)].T, stationary_mean[:, None])
        variance = np.where(has_lags, sigma2[:, None], stationary_variance[:, None])
        previous = np.where(has_lags & (self.order > 0), period - 1, -1)
        return Censored(self.y, censored, previous).filter(drive, beta[:, None] * has_lags, np.sqrt(variance))

    def least_squares(self, unbiased: bool) -> ClosedFormEstimate:
        """Estimate (1) in one step. Unless sigma2 is to be `unbiased`, it has the divisor n, which maximises (2)."""
        solver = _pseudo_inverse(self.regressors)
        terms, n = solver.shape
        coefficients = solver @ self.target
        degrees_of_freedom = n - terms if unbiased else n
        sigma2 = np.sum((self.target - self.regressors @ coefficients) ** 2) / degrees_of_freedom
        cov = block_diag(sigma2 * solver @ solver.T, 2 * sigma2**2 / degrees_of_freedom)
        return ClosedFormEstimate(np.append(coefficients, sigma2), cov)

    def _less_seasons(self, values: Array, periods: Array) -> Array:
        """Take from `values`, whose rows are the flagged `periods`, the mean of each season. Without any it is one."""
        season = np.eye(self.seasons + 1)[np.flatnonzero(periods) % (self.seasons + 1)]
        return np.asarray(values - season @ (season.T / np.maximum(season.sum(axis=0), 1)[:, None] @ values))

    def yule_walker(self, order: int) -> Array:
        """Step one. An unused period counts as missing: it stands at the mean, and so adds to no autocovariance."""
        centred = np.zeros(len(self.y))
        centred[self.used] = self._less_seasons(self.y[self.used], self.used)
        return autoregression.yule_walker(centred, order)

    def two_step(self) -> ClosedFormEstimate:
        """Estimate by the paper's two steps, with the covariance (4)."""
        x, lags = np.split(self.regressors, [self.exog.shape[1]], axis=1)
        beta = self.yule_walker(self.order)
        x_plus = _pseudo_inverse(x)
        gamma = x_plus @ (self.target - lags @ beta)
        coefficients = np.append(gamma, beta)
        degrees_of_freedom = len(x) - len(gamma)
        sigma2 = np.sum((self.target - self.regressors @ coefficients) ** 2) / degrees_of_freedom

        m_u, m_v = self._two_step_slopes()
        macro = np.where(np.arange(len(gamma)) < len(gamma) - self.seasons, gamma, 0)
        cov = sigma2 * m_u @ m_u.T + self.macro_impact(macro).variance * m_v @ m_v.T
        return ClosedFormEstimate(np.append(coefficients, sigma2), block_diag(cov, 2 * sigma2**2 / degrees_of_freedom))

    def _two_step_slopes(self) -> tuple[Array, Array]:
        """Compute M_U and M_V, each as coefficients by the periods that are explained."""
        x, lags = np.split(self.regressors, [self.exog.shape[1]], axis=1)
        x_plus, lags_plus = _pseudo_inverse(x), _pseudo_inverse(self._less_seasons(lags, self.explained))
        m_v = np.vstack([-x_plus @ lags @ lags_plus, lags_plus])
        return m_v + np.vstack([x_plus, np.zeros_like(lags_plus)]), m_v

    def two_step_influence(self, params: Array) -> Array:
        """Compute each period's part in M_V V + M_U U, and then in the error of sigma2, as periods by parameters."""
        gamma, _, sigma2 = self.split(params)
        u, v = self.residuals(params), self.regressors[:, : len(gamma)] @ gamma
        m_u, m_v = self._two_step_slopes()
        of_sigma2 = (u**2 - sigma2) / (len(u) - len(gamma))
        return self.by_period(np.column_stack([(m_u * u + m_v * self._less_seasons(v, self.explained)).T, of_sigma2]))


def _pseudo_inverse(x: Array) -> Array:
    """Return (x'x)^-1 x'. The columns are scaled first, so that their units do not decide the numerical rank."""
    norms = np.linalg.norm(x, axis=0)
    return np.asarray(np.linalg.pinv(x / norms) / norms[:, None]) if x.size else x.T
