"""`ProbitAR`'s outlook under the options for real histories, in which the macro impact persists. The method is ours.

The probit follows HV (3), and V follows (1) of `drivers` from its last known value. Given the parameters, both are
Gaussian paths. With e and v their deviations from their means, and u and w independent standard normal variables,

    v[t] = phi v[t - 1] + macro_sd[t] w[t],
    e[t] = sum_k beta_k[t] e[t - k] + v[t] + shock_sd[t] u[t].                                                    (1)

`macro_sd` is 0 while the regressors are known. The betas may change once, after the first year; `averaged` says why.

Seasons and a drifting variance leave no one stationary law. So ``conditional=False`` starts after a period of the
fitted sample that is picked at random. If there are seasons, it is one of the same season as the last period.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.models.base.sample import unusable
from defaultcycle.models.probit_ar.drivers import periods_a_year
from defaultcycle.models.probit_ar.outlook import FittedProbits
from defaultcycle.models.scenarios.future import Future
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.numerics.sampling.quasi_random import golden_points
from defaultcycle.outlook.law import Beginning
from defaultcycle.outlook.processes.factor import Factor, Start, matrix_root
from defaultcycle.tables import periods as calendar


class Dynamics(NamedTuple):
    """The equation of each component of a factor. Arrays are components, or components by lags or by steps."""

    ar: Array
    #: The betas after the `first_year`, which is a number of steps.
    later_ar: Array
    first_year: int
    #: The mean of what each step adds to the effect of the lags.
    drive: Array
    shock_sd: Array
    macro_ar: Array
    macro_sd: Array


@dataclass(frozen=True)
class PersistentFactor(Factor):
    """The components of (1). The normal variables behind a path are the start's, each step's u, and then any w."""

    later_ar: Array
    first_year: int
    macro_ar: Array
    macro_sd: Array
    has_macro: bool

    @property
    def is_serial(self) -> bool:
        return bool(self.mean.shape[1] > 1)

    @property
    def shocks(self) -> int:
        return super().shocks + self.has_macro * int(self.mean.shape[1])

    @cached_property
    def sd(self) -> Array:
        """The standard deviation of e. The state (e[t], its lags, v[t]) has the covariance P[t] = T P[t - 1] T' + Q."""
        (components, order), unknown = self.ar.shape, self.start_cov.shape[1]
        size = max(order, 1) + 1
        transition, cov = np.zeros((components, size, size)), np.zeros((components, size, size))
        transition[:, :-1, :-1] = np.eye(size - 1, k=-1)
        transition[:, 0, -1] = transition[:, -1, -1] = self.macro_ar
        cov[:, :unknown, :unknown] = self.start_cov
        variance: Array = np.empty(self.mean.shape)
        for step in range(variance.shape[1]):
            transition[:, 0, :order] = self.ar if step < self.first_year else self.later_ar
            cov = transition @ cov @ transition.swapaxes(1, 2)
            cov[:, :: size - 1, :: size - 1] += np.square(self.macro_sd[:, step, None, None])  # w moves both e and v
            cov[:, 0, 0] += self.shock_sd[:, step] ** 2
            variance[:, step] = cov[:, 0, 0]
        return np.sqrt(np.maximum(variance, 0))

    def deviations(self, component: Array, normals: Array) -> Array:
        component, unknown = self._of_paths(component), self.start_cov.shape[1]
        of_start, added, w = np.split(normals, [unknown, unknown + self.mean.shape[1]])
        past = np.zeros((self.ar.shape[1], normals.shape[1]))
        if unknown:
            past = np.einsum("...kl,l...->k...", matrix_root(self.start_cov)[component], of_start)
        for step, shock_sd in enumerate(self.shock_sd.T):
            added[step] *= shock_sd[component]
        v, phi = np.zeros(1), self.macro_ar[component]
        for step in range(len(w)):
            v = phi * v + self.macro_sd[component, step] * w[step]
            added[step] += v
        return _with_lags(self.ar[component], self.later_ar[component], self.first_year, added, past)


def _with_lags(ar: Array, later_ar: Array, first_year: int, added: Array, past: Array) -> Array:
    """Add the effect of the lags to `added`, which is steps by paths. `past` has the earlier values, latest first."""
    lags, betas = list(past), np.ascontiguousarray(ar.T)
    for step, value in enumerate(added):
        if step == first_year:
            betas = np.ascontiguousarray(later_ar.T)
        for beta, lag in zip(betas, lags):
            value += beta * lag
        lags = [value, *lags[:-1]]
    return added


class PersistentProbits(FittedProbits):
    """`FittedProbits` whose future follows (1). The law of V is that of the fitted sample."""

    @property
    def is_memoryless(self) -> bool:
        return False

    def beginning(self, conditional: bool) -> Beginning:
        return "last" if conditional else "sample"

    def factor_after(self, draws: Draws, future: Future, start: Start, fitted: FittedProbits) -> Factor:
        factor = self._factor(draws, future.exog[:, 0], start, self.likelihood.series.exog[-1:], fitted)
        return replace(factor, has_macro=False) if future.is_scenario else factor

    def factor_from_any_period(self, draws: Draws, steps: int, fitted: FittedProbits) -> Factor:
        """A lone draw has a node for each period. Among many, each takes one period."""
        series, periods = fitted.likelihood.series, self.drivers.sample.periods
        origin = np.flatnonzero(series.used & (np.arange(len(series.y)) >= series.first - 1))
        origin = origin[origin >= series.delay]
        if self.drivers.by_calendar.any():
            distance = calendar.clock(fitted.drivers.sample.periods)[origin] - calendar.clock(periods)[-1]
            origin = origin[distance % periods_a_year(self.drivers.sample) == 0]
        if len(draws.weights) > 1:
            origin = origin[(golden_points(len(draws.weights)) * len(origin)).astype(int)]
            draws = self._as_after(draws, origin, fitted)
        start = fitted.states_after(origin)
        start = start if len(draws.weights) == 1 else start._replace(nodes=None)
        exog = np.where(self.drivers.by_calendar, self.drivers.future(calendar.following(periods, steps)).exog, np.nan)
        return self._factor(draws, exog[:, 0], start, series.exog[origin - series.delay], fitted)

    def _as_after(self, draws: Draws, origin: Array, fitted: FittedProbits) -> Draws:
        """Return the draws as they would stand after the fitted periods `origin`. Constant parameters are the same."""
        return draws

    def _factor(
        self, draws: Draws, exog: Array, start: Start, before: Array, fitted: FittedProbits
    ) -> PersistentFactor:
        """Return y after a `start`. `exog` is steps by terms, and `before` has the regressors of the start's period."""
        draw = np.arange(len(draws.weights)) if start.nodes is None else np.zeros(len(start.nodes), dtype=np.int64)
        found = self._dynamics(draws.params[draw], exog, before, fitted)
        past = start.mean[:, ::-1].T
        return PersistentFactor(
            weights=draws.weights if start.nodes is None else start.nodes,
            draw=draw,
            mean=_with_lags(found.ar, found.later_ar, found.first_year, found.drive.T.copy(), past).T,
            ar=found.ar,
            shock_sd=found.shock_sd,
            start_cov=self._start_cov(start),
            later_ar=found.later_ar,
            first_year=found.first_year,
            macro_ar=found.macro_ar,
            macro_sd=found.macro_sd,
            has_macro=self.drivers.has_macro,
        )

    def _start_cov(self, start: Start) -> Array:
        """Return the covariance of the start's values, latest first."""
        return np.zeros((*start.mean.shape, start.mean.shape[1])) if start.cov is None else start.cov[:, ::-1, ::-1]

    def _dynamics(self, params: Array, exog: Array, before: Array, fitted: FittedProbits) -> Dynamics:
        series = self.likelihood.series
        gamma, beta, sigma2 = series.split(params)
        macro = self.drivers.macro_part(gamma)
        impact, phi = fitted.likelihood.series.macro_impact(macro), fitted.drivers.macro_persistence(gamma)
        unknown = np.logical_or.accumulate(unusable(exog))
        exog = np.where(np.isfinite(exog), exog, 0)

        # A trend goes on from where it stood in the start's period, which for the last period changes nothing.
        drive = (gamma - macro) @ exog.T + np.sum((gamma - macro) * (before - series.exog[-1]), axis=1, keepdims=True)
        v = np.sum(macro * before, axis=1)
        for step, regressors in enumerate(exog):
            v = impact.mean + phi * (v - impact.mean) if unknown[step] else macro @ regressors
            drive[:, step] += v
        shock_sd = np.repeat(np.sqrt(sigma2)[:, None], len(exog), axis=1)
        macro_sd = np.sqrt(impact.variance * (1 - phi**2))[:, None] * unknown
        return Dynamics(beta, beta, len(exog), drive, shock_sd, phi, macro_sd)
