"""The laws of the shock U. Each is normal given its variance, and they differ in what they assume of that.

The recursion estimates the variance as S, on n degrees of freedom. Given the data, the true variance is S n / chi2(n).
A law is added by a subclass and an entry in `SHOCK_LAWS`.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline

from defaultcycle._typing import Array
from defaultcycle.numerics.normal import ndtr
from defaultcycle.numerics.probit_shift import finite_probit

#: The normal scores of that table. It errs by under 1e-4 of a variance, and is ten times as quick as exact quantiles.
_KNOTS = np.linspace(-9, 9, 37)


def posterior_variance(scores: Array, degrees_of_freedom: Array) -> Array:
    """Return the quantiles of n / chi2(n) that have these normal `scores`. Their logs are interpolated in a table."""
    scores, degrees_of_freedom = np.broadcast_arrays(scores, degrees_of_freedom)
    distinct, column = np.unique(degrees_of_freedom, return_inverse=True)
    half, below = distinct / 2, _KNOTS[:, None] < 0
    # Each half of the table comes from the tail that keeps its digits.
    tails = ndtr(-np.abs(_KNOTS[:, None]))
    gamma = np.where(below, special.gammainccinv(half, tails), special.gammaincinv(half, tails))
    pieces = CubicSpline(_KNOTS, np.log(half / gamma)).c  # powers, highest first, by intervals by columns
    scores = np.clip(scores, _KNOTS[0], _KNOTS[-1])
    interval = np.searchsorted(_KNOTS[1:-1], scores)
    return np.asarray(np.exp(np.polyval(pieces[:, interval, column.reshape(scores.shape)], scores - _KNOTS[interval])))


class ShockLaw(ABC):
    """The law of z = U / sqrt(S) at the estimates, for n `degrees_of_freedom`."""

    #: How a summary calls it.
    title: str
    #: The discount factors that are averaged. Each period, what is known of the variance shrinks by that factor.
    discounts: tuple[float, ...]

    @abstractmethod
    def relative_variances(self, variances: Array) -> Array:
        """Return each period's S over the last one, from the recursion's `variances`."""

    @abstractmethod
    def variance(self, scores: Array, degrees_of_freedom: Array) -> Array:
        """Return the quantiles, at some normal `scores`, of the variance given which z is normal."""

    @abstractmethod
    def log_density(self, z: Array, degrees_of_freedom: Array) -> Array:
        """Return the log of the density of z."""

    @abstractmethod
    def slope(self, z: Array, degrees_of_freedom: Array) -> Array:
        """Return the derivative of `log_density` in z."""

    @abstractmethod
    def normal_score(self, z: Array, degrees_of_freedom: Array) -> Array:
        """Return Phi^-1 of the cdf of z."""


class NormalShocks(ShockLaw):
    """The paper's: the variance is a constant, so doubt about it is only an error of estimation."""

    title = "normal"
    discounts = (1.0,)

    def relative_variances(self, variances: Array) -> Array:
        return np.ones(len(variances))

    def variance(self, scores: Array, degrees_of_freedom: Array) -> Array:
        return np.ones(np.broadcast(scores, degrees_of_freedom).shape)

    def log_density(self, z: Array, degrees_of_freedom: Array) -> Array:
        return np.asarray(stats.norm.logpdf(z))

    def slope(self, z: Array, degrees_of_freedom: Array) -> Array:
        return -z

    def normal_score(self, z: Array, degrees_of_freedom: Array) -> Array:
        return z


class StudentShocks(ShockLaw):
    """The variance drifts, so that today's is never known, and z has Student's t law with n degrees of freedom."""

    title = "Student"
    #: A discount d leaves d / (1 - d) degrees of freedom: 4, 9, or as many as there are periods. That spans the tails
    #: from the heaviest that still have a variance to spare, to the normal law's, whatever a period's length.
    discounts = (0.8, 0.9, 1.0)

    def relative_variances(self, variances: Array) -> Array:
        return np.asarray(variances / variances[-1])

    def variance(self, scores: Array, degrees_of_freedom: Array) -> Array:
        return posterior_variance(scores, degrees_of_freedom)

    def log_density(self, z: Array, degrees_of_freedom: Array) -> Array:
        return np.asarray(stats.t.logpdf(z, degrees_of_freedom))

    def slope(self, z: Array, degrees_of_freedom: Array) -> Array:
        return np.asarray(-(degrees_of_freedom + 1) * z / (degrees_of_freedom + z**2))

    def normal_score(self, z: Array, degrees_of_freedom: Array) -> Array:
        return np.asarray(-np.sign(z) * finite_probit(special.stdtr(degrees_of_freedom, -np.abs(z))))


#: By the value of ``dist=``.
SHOCK_LAWS: dict[str, ShockLaw] = {"normal": NormalShocks(), "t": StudentShocks()}
