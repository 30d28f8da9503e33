"""The future of a Gaussian autoregressive factor e, where a high value is a bad period. The methods are textbook ones.

Given a draw of the parameters, and with u standard normal,

    e[t] = drive[t] + sum_k ar[k] e[t - 1 - k] + shock_sd[t] u[t].                                               (1)

The last values before the first step may be unknown. Their law given the data is normal, or a mixture of normal laws
with one *node* for each point of a filter's grid. A *component* is a draw with one of its nodes. In each, e is a
Gaussian path: its mean follows (1) without the shocks, and its deviations from that follow (1) without the drive.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.numerics.autoregression import UNIT_ROOT_ROUNDING, has_roots_within
from defaultcycle.numerics.sampling.tail import pick
from defaultcycle.numerics.sampling.tilting import tilted_normals, unit

#: The largest inverse root of a stationary process.
LARGEST_STATIONARY_ROOT = 1 - UNIT_ROOT_ROUNDING


def matrix_root(cov: Array) -> Array:
    """Return for each of several covariance matrices, which may be singular, a matrix R with R R' = cov."""
    values, vectors = np.linalg.eigh(cov)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[:, None])


class Start(NamedTuple):
    """The law of the factor's last values, oldest first: a row for each draw or, with `nodes`, for each node."""

    mean: Array
    #: Has the shape (rows, order, order). It is None if the values are known.
    cov: Array | None = None
    #: The nodes' probabilities. Only a lone draw has any.
    nodes: Array | None = None


@dataclass(frozen=True)
class Factor:
    """The components of (1). Component c has the probability `weights[c]`, and the parameters of the draw `draw[c]`.

    The other arrays have the components on their first axis, too. `start_cov` is that of the last deviations before
    the first step, latest first.
    """

    weights: Array
    draw: Array
    mean: Array
    ar: Array
    shock_sd: Array
    start_cov: Array

    @classmethod
    def after(cls, weights: Array, ar: Array, drive: Array, shock_sd: Array, start: Start) -> "Factor":
        """Make the process (1) that follows a `start`. The other arguments have a row for each draw."""
        draw = np.arange(len(weights))
        if start.nodes is not None:
            weights, draw = start.nodes, np.zeros(len(start.nodes), dtype=np.int64)
        ar = ar[draw]
        mean = _recursion(ar, drive[draw].T, start.mean[:, ::-1].T).T
        start_cov = np.zeros((*ar.shape, ar.shape[1])) if start.cov is None else start.cov[:, ::-1, ::-1]
        return cls(weights, draw, mean, ar, np.broadcast_to(shock_sd[draw], mean.shape), start_cov)

    @property
    def is_serial(self) -> bool:
        """Whether a component's periods depend on each other."""
        return self.mean.shape[1] > 1 and bool(self.ar.any())

    @property
    def shocks(self) -> int:
        """The normal variables behind one path of a component: the start's, and then one for each step."""
        return int(self.start_cov.shape[1] + self.mean.shape[1])

    @cached_property
    def sd(self) -> Array:
        """The factor's standard deviation, with shape (components, steps)."""
        variance, cov = self.shock_sd**2, self.start_cov
        for step in range(variance.shape[1] if self.ar.size else 0):
            with_past = np.einsum("jk,jkl->jl", self.ar, cov)
            variance[:, step] += np.sum(with_past * self.ar, axis=1)
            cov = np.roll(cov, (1, 1), axis=(1, 2))
            cov[:, 0, 1:] = cov[:, 1:, 0] = with_past[:, :-1]
            cov[:, 0, 0] = variance[:, step]
        return np.asarray(np.sqrt(variance))

    def component(self, draw: Array, uniform: Array) -> Array:
        """Return a component of each `draw`, whose node a `uniform` number picks."""
        if self.draw[-1] + 1 == len(self.draw):
            return draw
        by_draw = np.bincount(self.draw, self.weights)
        return pick(self.weights, np.cumsum(by_draw)[draw] - (1 - uniform) * by_draw[draw])

    def deviations(self, component: Array, normals: Array) -> Array:
        """Return the deviations as steps by paths, from the `shocks` by paths. It overwrites those `normals`."""
        order, component = self.ar.shape[1], self._of_paths(component)
        normals[:order] = np.einsum("...kl,l...->k...", matrix_root(self.start_cov)[component], normals[:order])[::-1]
        ar = self.ar[component].T
        for step, shock_sd in enumerate(self.shock_sd.T, order):
            normals[step] *= shock_sd[component]
            for lag, coefficient in enumerate(ar, 1):
                normals[step] += coefficient * normals[step - lag]
        return normals[order:]

    def paths(self, component: Array, normals: Array) -> Array:
        """Return the factor itself, from the arguments of `deviations`."""
        values, component = self.deviations(component, normals), self._of_paths(component)
        for step, mean in enumerate(self.mean.T):
            values[step] += mean[component]
        return values

    def _of_paths(self, component: Array) -> Array:
        """Return the paths' components; one for all if there is no other."""
        return component[:1] if len(self.weights) == 1 else component

    def sample(self, size: int, severity: Array) -> tuple[Array, Array, Array]:
        """Return weighted paths: their weights, their components, and the factor as steps by paths.

        `severity` ranks the components, so that the bad ones are sampled more often.
        """
        order = np.argsort(severity)
        typical = order[pick(self.weights[order], np.array(0.5))]
        each = unit(self.deviations(np.full(self.shocks, typical), np.eye(self.shocks)))
        weights, component, points = tilted_normals(size, self.weights, order, each, each)
        return weights, component, self.paths(component, points)


@dataclass(frozen=True)
class Stationary:
    """Each draw's stationary law of (1) under a constant drive: the mean `level`, and the process about it.

    A draw that has no such law has a level of NaN, and an `ar` of 0.
    """

    level: Array
    ar: Array
    shock_sd: Array

    @classmethod
    def of(cls, ar: Array, drive: Array, shock_variance: Array) -> "Stationary":
        """Make the laws of any draws. `ar` is draws by lags, and the other arguments have a value for each draw."""
        exists = has_roots_within(ar, LARGEST_STATIONARY_ROOT)
        ar = np.where(exists[:, None], ar, 0)
        return cls(np.where(exists, drive / (1 - ar.sum(axis=1)), np.nan), ar, np.sqrt(shock_variance))

    @classmethod
    def standard(cls, phi: Array) -> "Stationary":
        """Make standard normal factors with the autocorrelations `phi`, which has one column or none."""
        return cls(np.zeros(len(phi)), phi, np.sqrt(1 - np.sum(phi**2, axis=1)))

    @property
    def exists(self) -> Array:
        """Whether each draw has a stationary law."""
        return np.asarray(~np.isnan(self.level))

    @cached_property
    def _autocovariances(self) -> Array:
        """At lags 0 to the order, from the Yule-Walker equations."""
        lags = np.arange(self.ar.shape[1] + 1)
        system = np.tile(np.eye(len(lags)), (len(self.ar), 1, 1))
        for k in lags[1:]:
            system[:, lags, np.abs(lags - k)] -= self.ar[:, k - 1, None]
        return np.asarray(np.linalg.inv(system)[:, :, 0] * self.shock_sd[:, None] ** 2)

    @property
    def variance(self) -> Array:
        """The factor's variance in each draw."""
        return self._autocovariances[:, 0]

    def factor(self, weights: Array, steps: int) -> Factor:
        """Return the factor that starts in this law. Every draw must have one."""
        mean, shock_sd = (np.repeat(values[:, None], steps, axis=1) for values in (self.level, self.shock_sd))
        lags = np.arange(self.ar.shape[1])
        start_cov = self._autocovariances[:, np.abs(lags - lags[:, None])]
        return Factor(weights, np.arange(len(weights)), mean, self.ar, shock_sd, start_cov)


def _recursion(ar: Array, drive: Array, past: Array) -> Array:
    """Compute (1) without shocks, as steps by paths, after the values `past`, latest first."""
    order = len(past)
    values = np.concatenate([past[::-1], drive])
    for step in range(order, len(values) if order else 0):
        values[step] += np.einsum("nk,kn->n", ar[:, ::-1], values[step - order : step])
    return values[order:]
