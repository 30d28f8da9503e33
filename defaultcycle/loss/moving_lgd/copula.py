"""The Gaussian copula and its large-portfolio limit, with LGDs that move with the factor Z.

Loan i has the conditional PD p_i(Z), and the LGD(p_i(Z)) of `defaultcycle.distributions.frye_jacobs`. In the limit,

    L(Z) = sum_i exposure_i p_i(Z) LGD_i(p_i(Z)).                                                                (1)

It falls as Z rises, so its quantiles are its values at those of Z. Expectations over Z are by Gauss-Legendre panels.
"""

from itertools import pairwise

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.distributions.frye_jacobs import conditional_lgd, moves, vasicek_index
from defaultcycle.loss.bernoulli.cycle import BLOCK, Cycle
from defaultcycle.loss.bernoulli.engine import bernoulli_mixture
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.lattice.fft import blocks
from defaultcycle.loss.loss_laws import Band, LossLaw
from defaultcycle.loss.moving_lgd.bands import LgdStates, banded_losses, classes_of
from defaultcycle.loss.portfolio import Book
from defaultcycle.numerics.normal import density, ndtr, ndtri
from defaultcycle.numerics.quadrature import legendre
from defaultcycle.numerics.roots import bisect
from defaultcycle.tables.columns import distinct

#: The most classes. Each takes only a PD in every state, so there can be many.
_MOST_CLASSES = 512
#: The nodes allow for this part of the defaults' information about the factor, as on the engine's own banded grid.
_DETAIL = 0.5
#: Few loans need few nodes, but each node is an LGD. With the information of so many loans, LGDs differ by under 1%.
_LEAST_LOANS = 1.2e5
#: Beyond so many loans the nodes get no closer. The loss then differs by about 0.2% from one to the next.
_MOST_LOANS = 4e7
#: The factor's range, beyond which lies 1e-19 of its probability.
_REACH = 9.0
#: An integral over the factor has so many panels for each unit of the steepest slope, and so many nodes in each.
_PANELS, _NODES = 18, 8
#: The factor at a given loss is found to this accuracy.
_FACTOR_TOLERANCE = 1e-13


def _indexes(cycle: Cycle, lgd: Array, c: Array) -> Array:
    """Return each row's k, which is 0 if its LGD cannot move."""
    k, rows = np.zeros(len(lgd)), np.flatnonzero(moves(lgd, c) & (cycle.pd > 0) & (cycle.pd < 1))
    k[rows] = vasicek_index(cycle.pd[rows], cycle.b[rows] ** 2 / (1 + cycle.b[rows] ** 2), lgd[rows], c[rows])
    return k


def has_moving_lgds(book: Book, cycle: Cycle) -> bool:
    """Whether any loss in the copula depends on ``lgd_cycle``."""
    return book.lgds_move and bool(
        np.any(moves(book.lgd, book.lgd_cycle) & (cycle.b > 0) & np.isfinite(cycle.a) & (book.count * book.loss > 0))
    )


def copula_losses(book: Book, cycle: Cycle, name: str, loss_unit: float | None) -> LossDistribution:
    """Return the loss distribution under a Gaussian `cycle`, whether or not LGDs move."""
    if not has_moving_lgds(book, cycle):
        return bernoulli_mixture(book, cycle, name, loss_unit)
    rows = np.flatnonzero(np.isfinite(cycle.a))
    classes = classes_of(book, rows, np.array([ndtri(cycle.pd[rows]), 2 * cycle.b[rows]]), _MOST_CLASSES)
    typical, loans = cycle.take(classes.representative), classes.sum(book.count)
    z, weights = typical.nodes(loans * np.clip(loans.sum(), _LEAST_LOANS, _MOST_LOANS) / loans.sum(), _DETAIL)
    probits = typical.probits(z)
    relative = conditional_lgd(probits, classes.lgd, classes.c, _indexes(typical, classes.lgd, classes.c)) / classes.lgd
    states = LgdStates(weights, ndtr(probits), ndtr(probits) * relative, ndtr(probits) * relative**2)
    return banded_losses(
        book, classes, states, cycle.pd, lambda own, given, unit: bernoulli_mixture(own, given, name, unit), loss_unit
    )


class MovingLimit(LossLaw):
    """The law of (1), and the rows' shares in it. Some row's loss must move with the factor."""

    def __init__(self, book: Book, cycle: Cycle) -> None:
        is_moving = moves(book.lgd, book.lgd_cycle) & np.isfinite(cycle.a)
        lgd, c = np.where(is_moving, book.lgd, 1), book.lgd_cycle * is_moving
        self._class, first = distinct(cycle.a, cycle.b, lgd, c)
        self._cycle, self._lgd, self._c = cycle.take(first), lgd[first], c[first]
        self._k = _indexes(self._cycle, self._lgd, self._c)
        self._by_row = book.count * book.loss
        self._on_default = np.bincount(self._class, self._by_row)

    def _rates(self, z: Array) -> Array:
        """Return p LGD(p) over the long-run LGD, as factors by classes."""
        probits = self._cycle.probits(z[:, None])
        return np.asarray(ndtr(probits) * conditional_lgd(probits, self._lgd, self._c, self._k) / self._lgd)

    def _loss(self, z: Array) -> Array:
        """Compute (1)."""
        flat = np.clip(z, -2 * _REACH, 2 * _REACH).ravel()
        parts = [self._rates(flat[part]) @ self._on_default for part in blocks(len(flat), BLOCK // len(self._k))]
        return np.concatenate([np.empty(0), *parts]).reshape(np.shape(z))

    def _factor_at(self, x: Array) -> Array:
        """Return the factor below which the loss exceeds x."""
        z = -bisect(lambda minus_z: self._loss(-minus_z) > x, np.full(np.shape(x), -_REACH), _REACH, _FACTOR_TOLERANCE)
        return np.where(np.isclose(np.abs(z), _REACH), np.copysign(np.inf, z), z)

    def _integral(self, low: float, high: float, about_mean: bool = False) -> Array:
        """Return each class's E[`_rates`; low < Z < high], or its covariance with L if `about_mean`."""
        panels = int(_PANELS * np.clip(self._cycle.b.max(), 1, _PANELS))
        edges, (nodes, weights) = (
            np.linspace(max(min(low, _REACH), -_REACH), max(min(high, _REACH), -_REACH), panels + 1),
            legendre(_NODES),
        )
        total = np.zeros(len(self._k))
        for left, right in pairwise(edges):
            z = left + (right - left) * nodes
            rates = self._rates(z) - about_mean * self._cycle.pd
            total += ((right - left) * weights * density(z) * (rates @ self._on_default if about_mean else 1)) @ rates
        return total

    def cdf(self, x: Array) -> Array:
        return ndtr(-self._factor_at(x))

    def sf(self, x: Array) -> Array:
        return ndtr(self._factor_at(x))

    def pmf(self, x: Array) -> Array:
        return np.zeros(np.shape(x))

    def ppf(self, level: Array) -> Array:
        return self._loss(-ndtri(level))

    def stop_loss(self, k: Array) -> Array:
        """Compute E max(L - k, 0) = E[L; L > k] - k P(L > k)."""
        k = np.minimum(k, self._loss(np.array(-np.inf)))
        z = self._factor_at(k)
        above = np.array([self._integral(-np.inf, each) @ self._on_default for each in z.ravel()]).reshape(z.shape)
        return np.asarray(np.maximum(above - k * ndtr(z), 0))

    def means(self) -> Array:
        """Compute each row's expected loss, which is PD times LGD."""
        return np.asarray(self._by_row * self._cycle.pd[self._class])

    def covariances(self) -> Array:
        """Compute each row's covariance with L."""
        return np.asarray(self._by_row * self._integral(-np.inf, np.inf, about_mean=True)[self._class])

    def within(self, band: Band) -> Array:
        """Compute E[L_i band(L)] for each row."""
        high, low = self._factor_at(band.ends)
        return np.asarray(self._by_row * self._integral(low, high)[self._class])
