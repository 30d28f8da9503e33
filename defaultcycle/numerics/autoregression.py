"""The algebra of an autoregression of order p. The methods are textbook ones, and coefficients may be complex.

With b_k = ar[k - 1] and independent innovations u, the process is

    y_t = b_1 y_(t-1) + ... + b_p y_(t-p) + u_t.                                                                 (1)

If it is stationary and Var u = 1, its autocovariances solve the Yule-Walker equations

    gamma_j - b_1 gamma_|j-1| - ... - b_p gamma_|j-p| = 1 if j = 0, and 0 if j > 0.                              (2)

The Durbin-Levinson recursion leads from the order k - 1 to the order k, through the partial autocorrelation r_k:

    b_j becomes b_j - r_k b_(k-j) for j < k,    and b_k = r_k.                                                   (3)
"""

import numpy as np
from scipy import linalg, signal

from defaultcycle._typing import Array
from defaultcycle.numerics.roots import bisect

#: A root this close to the unit circle is on it, but for rounding.
UNIT_ROOT_ROUNDING = 1e-12
#: A root that is shrunk by a factor this exact is right to 0.01% after a hundred periods.
_ROOT_ACCURACY = 1e-6


def propagate(ar: Array, drive: Array, past: Array | None = None) -> Array:
    """Compute (1) along the last axis of `drive`, after the values `past` (oldest first; by default zeros)."""
    if past is not None and len(ar):
        carried = past[..., ::-1] @ linalg.hankel(ar)[:, : drive.shape[-1]]
        drive = drive + np.pad(carried, [(0, 0)] * (carried.ndim - 1) + [(0, drive.shape[-1] - carried.shape[-1])])
    return np.asarray(signal.lfilter([1.0], np.append(1, -ar), drive))


def covariance_from(ar: Array, variances: Array) -> Array:
    """The covariance of a path that starts from known values and has these innovation variances."""
    return propagate(ar, propagate(ar, np.diag(variances)).T)


def autocovariances(ar: Array, count: int) -> Array:
    """Solve (2) for the lags 0 to `count` - 1."""
    order = len(ar)
    system = np.eye(order + 1, dtype=np.result_type(ar, float))
    for k, coefficient in enumerate(ar, 1):
        system[np.arange(order + 1), np.abs(np.arange(order + 1) - k)] -= coefficient
    first = np.linalg.solve(system, np.eye(order + 1)[0])
    return np.append(first, propagate(ar, np.zeros(max(count - order - 1, 1)), first[1:]))[:count]


def roots(ar: Array) -> Array:
    """The roots of 1 - sum_k ar[k] x^(k + 1); the process is stationary if all lie outside the unit circle."""
    return np.asarray(np.roots(np.append(-ar[::-1], 1)))


def is_stationary(ar: Array) -> bool:
    """Tell whether all the roots lie outside the unit circle."""
    return bool(np.all(np.abs(roots(ar)) > 1 + UNIT_ROOT_ROUNDING))


def has_roots_within(ar: Array, radius: Array | float) -> Array:
    """Tell for each row of `ar` whether its companion matrix's eigenvalues, the inverse roots, are within a `radius`.

    Dividing b_k by radius^k divides them by the radius. They are then below 1 if and only if every r_k of (3) is.
    """
    scaled = (ar / np.asarray(radius)[..., None] ** np.arange(1, ar.shape[1] + 1)).T
    within = np.ones(len(ar), dtype=bool)
    for k in reversed(range(len(scaled))):
        within &= np.abs(scaled[k]) < 1
        partial = np.where(within, scaled[k], 0)
        scaled = (scaled[:k] + partial * scaled[:k][::-1]) / (1 - partial**2)
    return within


def with_roots_within(ar: Array, radius: float) -> Array:
    """Shrink each row's inverse roots in proportion, if that is needed to bring the largest down to the `radius`."""
    beyond = np.flatnonzero(~has_roots_within(ar, radius))
    largest = np.full(len(ar), radius)
    if len(beyond):
        bound = 1 + np.abs(ar[beyond]).max(axis=1)  # Cauchy's
        largest[beyond] = bisect(lambda x: has_roots_within(ar[beyond], x), largest[beyond], bound, _ROOT_ACCURACY)
    return np.asarray(ar * (radius / largest[:, None]) ** np.arange(1, ar.shape[1] + 1))


def yule_walker(y: Array, order: int) -> Array:
    """Solve (2) for the b_k, from sample autocovariances. Their divisor n makes the estimate stationary."""
    centred = y - y.mean()
    gamma = np.array([centred[k:] @ centred[: len(y) - k] for k in range(order + 1)])
    return np.asarray(linalg.solve_toeplitz(gamma[:-1], gamma[1:])) if order else np.zeros(0)


def from_partial(partial: Array) -> Array:
    """Compute the b_k from the r_k by (3). Any r_k in (-1, 1) give a stationary process."""
    ar = partial[:0]
    for last in partial:
        ar = np.append(ar - last * ar[::-1], last)
    return ar


def to_partial(ar: Array) -> Array:
    """The inverse of `from_partial`."""
    partial = np.zeros(len(ar))
    for k in reversed(range(len(ar))):
        partial[k] = ar[k]
        ar = (ar[:k] + ar[k] * ar[:k][::-1]) / (1 - ar[k] ** 2)
    return partial


def persistence(series: Array) -> Array:
    """Estimate each column's autocorrelation r at lag 1, from 0 up to where its n values are worth only one.

    The sample's r is too low by about (1 + 3 r) / n, which is added.
    """
    n, centred = len(series), series - series.mean(axis=0)
    squares = np.sum(centred**2, axis=0)
    r = np.sum(centred[1:] * centred[:-1], axis=0) / np.where(squares > 0, squares, 1)
    return np.asarray(np.clip(r + (1 + 3 * r) / n, 0, (n - 1) / (n + 1)))


def error_of_mean(series: Array) -> Array:
    """Estimate the standard error of each column's mean, as if the column were an autoregression of order 1.

    For n values with the variance v and the `persistence` r, its square is v (1 + r) / (1 - r) / n.
    """
    r = persistence(series)
    return np.asarray(np.sqrt(series.var(axis=0) * (1 + r) / (1 - r) / len(series)))
