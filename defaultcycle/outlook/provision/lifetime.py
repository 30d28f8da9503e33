"""Marginal PDs over loans' whole lives: the outlook's first, and then reverting to the long run.

The outlook gives the hazards h[1], ..., h[T], which are PDs given survival. Let l[t] be the loan's long-run hazard,
which depends on t only if it ages or its rating migrates. After the outlook, the gap between the two closes in a
straight line over R = `reversion` periods:

    h[t] = l[t] + max(1 - (t - T) / R, 0) (h[T] - l[T]),   for t > T, and kept within [0, 1]     (1)
    q[t] = h[t] (1 - h[1]) ... (1 - h[t - 1])                                                    (2)

With R = 0 or 1, the long run applies from T + 1 on. The q[t] of (E1) are the marginal PDs (2), divided by the
probability of surviving to the reporting date. Within a period, defaults are taken to be evenly spread.

They are computed once for each homogeneous group. If loans have their own PDs, and those make many groups,
we interpolate. The ratio q[t] / pd changes slowly with x = Phi^-1(pd). So for a loan whose x lies the fraction u
of the way from the grid point a to the next one, b,

    q[t] = pd ((1 - u) q[t, a] / pd[a] + u q[t, b] / pd[b]).                                     (3)
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.outlook.law import Law
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.provision.clock import Clock
from defaultcycle.outlook.reduction.curves import group_hazards, homogeneous_groups

#: The most marginal PDs, groups times periods, in one table. So many take 32 MB.
_MOST_TABLE_ENTRIES = 2**22
#: The distance between the grid's probits in (3). It leaves an error below 1e-6 of an ECL.
_GRID_SPACING = 1 / 1024
#: With more own PDs than this, the grid has fewer points than they, even from 0.001% to 50%.
_MOST_EXACT_PDS = 5000


def reverted(hazards: Array, long_run: Array | None, steps: int, reversion: int) -> Array:
    """Return the hazards (1), with shape (..., steps, groups).

    `hazards` has the shape (..., T, groups). `long_run` holds l[t], and broadcasts to the result's shape. It is None
    if the outlook covers all the steps.
    """
    if long_run is None:
        return hazards[..., :steps, :]
    *draws, horizon, groups = hazards.shape
    long_run = np.broadcast_to(long_run, (*draws, steps, groups))
    gap = hazards[..., -1:, :] - long_run[..., horizon - 1 : horizon, :]
    periods_after = np.arange(1, steps - horizon + 1)[:, None]
    gap_left = np.maximum(1 - periods_after / max(reversion, 1), 0)
    return np.concatenate([hazards, np.clip(long_run[..., horizon:, :] + gap_left * gap, 0, 1)], axis=-2)


def lifetime_hazards(law: Law, groups: Loans, steps: int, reversion: int) -> Array:
    """Return the groups' hazards (1) under a law, with shape (steps, groups)."""
    hazards = group_hazards(law, groups)
    long_run = law.long_run_hazards(groups, steps, hazards) if steps > law.steps else None
    return reverted(hazards, long_run, steps, reversion)


def marginal_pds(hazards: Array, clock: Clock) -> Array:
    """Return the q[t] of (E1) from the period of the reporting date on. The steps are the second axis from the end."""
    hazards = hazards[..., clock.skipped :, :]
    marginal = hazards.copy()
    marginal[..., 1:, :] *= np.cumprod(1 - hazards[..., :-1, :], axis=-2)  # (2)
    return np.asarray(marginal / (1 - (1 - clock.first_part) * hazards[..., :1, :]))


@dataclass(frozen=True)
class Curves:
    """The marginal PDs of some loans, from a `table` of fewer `groups`.

    Loan i has the curve of the group `group[i]`. With (3), that is its a, `u[i]` is its u and `pd[i]` its own PD.
    """

    #: The loans' positions in the portfolio.
    rows: Array
    groups: Loans
    group: Array
    u: Array | None = None
    pd: Array | None = None

    def take(self, loans: Array) -> "Curves":
        """Return some of the loans, in the types that are quickest to compute with."""
        u, pd = (None if values is None else values[loans].astype(float) for values in (self.u, self.pd))
        return Curves(self.rows[loans].astype(np.intp), self.groups, self.group[loans].astype(np.intp), u, pd)

    @property
    def scale(self) -> Array:
        """What each loan's values from `at` are to be multiplied by."""
        return np.ones(len(self.rows)) if self.pd is None else self.pd

    def per_unit(self, values: Array) -> Array:
        """Turn the groups' values, on the last axis, into the ratios of (3), if the loans are interpolated."""
        return values if self.pd is None else values / self.groups.pd

    def table(self, law: Law, steps: int, reversion: int, clock: Clock) -> Array:
        """Return the groups' marginal PDs under a law, `per_unit`, with shape (periods, groups)."""
        return self.per_unit(marginal_pds(lifetime_hazards(law, self.groups, steps, reversion), clock))

    def at(self, by_group: Array, count: int) -> Array:
        """Return the values of the first `count` loans, from one for each group. `scale` is left out."""
        group = self.group[:count]
        if self.u is None:
            return by_group.take(group)
        lower, values = by_group.take(group), by_group[1:].take(group)
        values -= lower
        values *= self.u[:count]
        values += lower
        return values

    def to_groups(self, amounts: Array) -> Array:
        """Share out the first loans' `amounts` among the groups, with the weights of `at` and `scale`."""
        group, groups = self.group[: len(amounts)], len(self.groups)
        if self.u is None or self.pd is None:
            return np.bincount(group, amounts, groups)
        amounts = amounts * self.pd[: len(amounts)]
        upper = np.bincount(group, amounts * self.u[: len(amounts)], groups)
        return np.asarray(np.bincount(group, amounts, groups) - upper + np.roll(upper, 1))


def curves_of(loans: Loans, rows: Array, entries: int) -> list[Curves]:
    """Return the curves of the loans whose PD is above 0, in batches. A group's tables have so many `entries` in all.

    `rows` are the loans' positions in the portfolio, and none of them is in default.
    """
    if loans.pd is not None and _are_many(loans.pd):
        whole = _on_a_grid(loans, loans.pd, rows)
    else:
        groups, group = homogeneous_groups(loans)
        whole = Curves(rows[group >= 0], groups, group[group >= 0].astype(np.int32))
    size = max(_MOST_TABLE_ENTRIES // entries, 1)
    if len(whole.groups) <= size:
        return [whole] if len(whole.rows) else []
    batches = []
    for first in range(0, len(whole.groups), size):
        batch = whole.take(np.flatnonzero(whole.group // size == first // size))
        needed = slice(first, first + size + 1)  # one more, which is the last group's upper neighbour
        batches.append(replace(batch, groups=whole.groups.take(needed), group=batch.group - first))
    return batches


def _are_many(pd: Array) -> bool:
    """Whether there are over `_MOST_EXACT_PDS` distinct PDs. The first few usually settle that."""
    return any(len(pandas.unique(some)) > _MOST_EXACT_PDS for some in (pd[: 2 * _MOST_EXACT_PDS], pd))


def _on_a_grid(loans: Loans, pd: Array, rows: Array) -> Curves:
    """Set up (3). Each covariate pattern has a grid of its own, of which only the points next to some loan are kept."""
    if not (moving := pd > 0).all():
        loans, pd, rows = loans.take(np.flatnonzero(moving)), pd[moving], rows[moving]
    position = ndtri(pd) / _GRID_SPACING
    below = np.floor(position).astype(np.int64)
    u = (position - below).astype(np.float32)
    del position

    # The grids are numbered one after another, so that a pattern and a point on its grid make one integer.
    pattern, example = loans.patterns() if len(loans.rows.columns) else (0, np.zeros(1, dtype=np.int64))
    lowest, grid_length = below.min(), np.ptp(below) + 2
    code, lower_points = pandas.factorize(below + (pattern * grid_length - lowest))
    points = np.unique(lower_points[:, None] + [0, 1])
    grid_pd = ndtr((points % grid_length + lowest) * _GRID_SPACING)
    grid = replace(loans.take(example[points // grid_length]), pd=grid_pd)
    return Curves(rows, grid, np.searchsorted(points, lower_points).astype(np.int32)[code], u, pd)
