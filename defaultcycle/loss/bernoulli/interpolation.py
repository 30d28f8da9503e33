"""Very many PD classes, replaced by a small grid of them. The method is ours.

For a given severity and state, log f of (C2) is a smooth function of the loan's a and b. So it is close to its
polynomial interpolant through a grid of Chebyshev points (a_k, b_k), with the Lagrange polynomials W_k:

    log f(a, b) = sum_k W_k(a, b) log f(a_k, b_k).                                                               (1)

Adding (1) up over the loans of that severity gives

    sum_i n_i log f(a_i, b_i) = sum_k m_k log f(a_k, b_k),    with m_k = sum_i n_i W_k(a_i, b_i).                (2)

That is a portfolio with m_k loans at each point of the grid, although the m_k are fractional and some are negative.
They do not depend on the state, so the work in each state no longer grows with the portfolio. A loan's risk
contribution is as smooth as log f, and is read back from the grid by (1).

The interpolation fails near f = 0, where the logarithm is singular. `InterpolatedGroups.fails` tests for that.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy import sparse

from defaultcycle._typing import Array
from defaultcycle.loss.bernoulli.groups import HomogeneousGroups
from defaultcycle.loss.lattice.fft import blocks


class _Resolution(NamedTuple):
    """The `least` number of points along a, and those added for each probit of an axis's radius."""

    least: float
    per_probit: float


#: On an exact lattice, the interpolation is to be as good as rounding allows. Both resolutions were found by trial, and
#: the tests hold them against the plain product of the loans' f_i.
_IF_EXACT = _Resolution(least=14, per_probit=12)
#: On a banded lattice it need only be better than the banding.
_IF_BANDED = _Resolution(least=9, per_probit=6)
#: A unit of b moves a probit by the size of the factor, which is up to about this in the tail.
_FACTOR_SIZE = 4
#: With fewer groups than this, setting up the grid costs more than it saves.
_LEAST_GROUPS = 400
#: The same holds unless the grid replaces more than this share of the groups.
_LEAST_REPLACED = 0.25
#: The most entries of a temporary array of groups by grid points: 4 MB.
_BASIS_BLOCK = 2**19
#: f = 0 needs p = 1/2 and g = -1. The grid is near that if its PDs come within this of 1/2.
_NEAR_HALF = 0.25
#: An error near f = 0 shows only at a frequency where |G| may be exp(this) times what the law neglects.
_MATTERS = 12


class _ChebyshevAxis:
    """Chebyshev points that span some values. A unit of those moves a probit by up to `probits_per_unit`."""

    def __init__(self, values: Array, probits_per_unit: float, least: float, per_probit: float) -> None:
        self._centre = (values.max() + values.min()) / 2
        self._radius = (values.max() - values.min()) / 2
        self.size = int(least + per_probit * probits_per_unit * self._radius) if self._radius > 0 else 1

    @property
    def points(self) -> Array:
        return np.asarray(self._centre + self._radius * chebpts1(self.size))

    @cached_property
    def _from_chebyshev(self) -> Array:
        return np.linalg.inv(chebvander(chebpts1(self.size), self.size - 1))

    def lagrange(self, values: Array) -> Array:
        """Compute each point's Lagrange polynomial, with the shape (values, points)."""
        scaled = (values - self._centre) / (self._radius or 1)
        return np.asarray(chebvander(scaled, self.size - 1) @ self._from_chebyshev)


class InterpolatedGroups:
    """Some `original` groups, of which those flagged as `replaced` give way to the grid.

    Attributes
    ----------
    groups : HomogeneousGroups
        First the m_k of (2), for one severity after another, and then the groups that were not replaced.
    """

    def __init__(self, original: HomogeneousGroups, a: _ChebyshevAxis, b: _ChebyshevAxis, replaced: Array) -> None:
        self._original = original
        self._a, self._b = a, b
        self._size = a.size * b.size
        self._replaced = np.flatnonzero(replaced)
        self._kept = np.flatnonzero(~replaced)
        # The severities that have a grid, and each replaced group's position among them.
        self._severities, self._grid_of = np.unique(original.severity[replaced], return_inverse=True)
        self.groups = self._reduced()

    @classmethod
    def of(cls, original: HomogeneousGroups, exact: bool) -> "InterpolatedGroups | None":
        """Give a grid to each severity that has more groups than the grid has points, or return None if few have."""
        classes = original.classes
        finite = np.isfinite(classes.a)
        has_several_columns = classes.states is not None and classes.states.shape[1] > 1
        if has_several_columns or len(original.count) < _LEAST_GROUPS or not finite.any():
            return None
        least, per_probit = _IF_EXACT if exact else _IF_BANDED
        a = _ChebyshevAxis(classes.a[finite], 1, least, per_probit)
        b = _ChebyshevAxis(classes.b[finite], _FACTOR_SIZE, least / 2, per_probit)
        can_be_replaced = finite[original.pd_class]
        has_many_groups = np.bincount(original.severity, can_be_replaced) > a.size * b.size
        replaced = can_be_replaced & has_many_groups[original.severity]
        return cls(original, a, b, replaced) if replaced.sum() > _LEAST_REPLACED * len(replaced) else None

    def expand(self, values: Array) -> Array:
        """Turn a value for each of `groups` into one for each original group, by (1)."""
        on_grid = values[: len(self._severities) * self._size].reshape(-1, self._size)
        expanded = np.empty(len(self._original.count))
        expanded[self._kept] = values[on_grid.size :]
        for part, lagrange in self._lagrange_polynomials():
            expanded[self._replaced[part]] = np.einsum("ik,ik->i", lagrange, on_grid[self._grid_of[part]])
        return expanded

    def fails(self, p: Array, log_excess: Array, length: int) -> bool:
        """Tell whether the grid is near f = 0 at a frequency that matters, so that the original groups must be used.

        `p` has the shape (states, PD classes of `groups`). `log_excess` bounds the log of |G| over what may be
        neglected, at each frequency of an FFT grid of this `length`.
        """
        on_grid = p[:, : self._size]
        near_half = (on_grid.max(axis=1) > 0.5 - _NEAR_HALF) & (on_grid.min(axis=1) < 0.5 + _NEAR_HALF)
        # Re g is positive for a loss of under half a unit, and for any loss until z^top has made a quarter turn.
        severities = self._original.severities
        can_be_negative = self._severities[severities.mean[self._severities] > 0.5]
        if not near_half.any() or len(can_be_negative) == 0:
            return False
        quarter_turn = int(length / (4 * severities.top[can_be_negative].max()))
        return bool(log_excess[quarter_turn + 1 :].max(initial=0) > _MATTERS)

    def _lagrange_polynomials(self) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of the replaced groups, each with its W_k(a_i, b_i) in the shape (groups, grid points)."""
        classes = self._original.classes
        for part in blocks(len(self._replaced), _BASIS_BLOCK // self._size):
            pd_class = self._original.pd_class[self._replaced[part]]
            along_a = self._a.lagrange(classes.a[pd_class])
            along_b = self._b.lagrange(classes.b[pd_class])
            yield part, (along_a[:, :, None] * along_b[:, None, :]).reshape(len(pd_class), -1)

    def _grid_counts(self) -> Array:
        """Compute the m_k of (2), with the shape (severities that have a grid, grid points)."""
        m = np.zeros((len(self._severities), self._size))
        for part, lagrange in self._lagrange_polynomials():
            n = self._original.count[self._replaced[part]]
            by_severity = sparse.csr_array((n, (self._grid_of[part], np.arange(len(n)))), shape=(len(m), len(n)))
            m += by_severity @ lagrange
        return m

    def _reduced(self) -> HomogeneousGroups:
        original, kept = self._original, self._kept
        kept_classes, class_of_kept = np.unique(original.pd_class[kept], return_inverse=True)
        a = np.concatenate([np.repeat(self._a.points, self._b.size), original.classes.a[kept_classes]])
        b = np.concatenate([np.tile(self._b.points, self._a.size), original.classes.b[kept_classes]])
        grid_classes = np.tile(np.arange(self._size), len(self._severities))
        return HomogeneousGroups(
            classes=replace(original.classes, pd=np.full(len(a), np.nan), a=a, b=b, group=np.zeros(len(a), np.int64)),
            severities=original.severities,
            pd_class=np.concatenate([grid_classes, self._size + class_of_kept]),
            severity=np.concatenate([np.repeat(self._severities, self._size), original.severity[kept]]),
            count=np.concatenate([self._grid_counts().ravel(), original.count[kept]]),
        )
