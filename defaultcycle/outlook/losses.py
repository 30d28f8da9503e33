"""The loss distribution of a portfolio under a mixture of laws.

Law m applies with probability w[m], so the loss L has the distribution

    P(L <= x) = sum_m w[m] P(L <= x | law m).     (1)

Each law computes its own term, through ``processes/bernoulli.py`` or ``processes/poisson.py``.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array, PerRow
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.mixing import mixture
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook.law import CURVE_PATHS, Law, cumulative_pds, paths_for, ratio_or_one
from defaultcycle.outlook.moving_lgd import lgd_states, moving_losses, uplift_of
from defaultcycle.outlook.reduction.curves import group_hazards, homogeneous_groups, read_loans
from defaultcycle.outlook.reduction.pooling import Pools


def portfolio_losses(
    laws: Sequence[Law], weights: Array, book: Book, pd: PerRow, pd_periods: int, loss_unit: float | None
) -> LossDistribution:
    """Return the distribution (1). If segments have their own cycles, it can give each segment's loss on request."""
    by_law = [_losses_under(law, book, pd, pd_periods, loss_unit) for law in laws]
    losses = by_law[0] if len(by_law) == 1 else mixture(by_law, weights)
    columns = [law.regressors.segment_column for law in laws if law.regressors.segment_column]
    if not columns:
        return losses
    own_pds = None if pd is None else book.option("pd", pd).values
    by_segment = partial(_losses_by_segment, columns[0], laws, weights, book, own_pds, pd_periods, loss_unit)
    return losses.with_segments(by_segment)


def _losses_by_segment(
    column: str,
    laws: Sequence[Law],
    weights: Array,
    book: Book,
    pd: Array | None,
    pd_periods: int,
    loss_unit: float | None,
) -> dict[Any, LossDistribution]:
    """Return the distribution (1) of each segment by itself, under its label in the book's `column`."""
    segment, labels = pandas.factorize(book.option("segment", column).values, sort=True)
    losses = {}
    for number, label in enumerate(labels):
        rows = segment == number
        own_pds = None if pd is None else pd[rows]
        losses[label] = portfolio_losses(laws, weights, Book.read(book.frame[rows]), own_pds, pd_periods, loss_unit)
    return losses


def _losses_under(law: Law, book: Book, pd: PerRow, pd_periods: int, loss_unit: float | None) -> LossDistribution:
    """Return the loss distribution under one law, which is asked only about the groups that have something to lose."""
    loans = read_loans(law, book.frame, pd, pd_periods)
    if (segment := law.regressors.segment_column) is not None:
        book.require_same(segment, loans.rows[segment].to_numpy())
    loans = loans if loans.pd is None else replace(loans, pd=book.agreed(loans.pd))
    groups, group = homogeneous_groups(loans, wanted=book.count * book.obligor_loss > 0)
    if book.lgds_move and len(groups):
        return moving_losses(law, book, groups, group, loans.in_default.astype(float), loss_unit)
    return law.losses(book, groups, group, loans.in_default.astype(float), loss_unit)


def large_portfolio_var(law: Law, book: Book, pd: PerRow, pd_periods: int, level: float) -> float:
    """Return the VaR of the book's expected loss given the cycle's path, which is its loss without concentration.

    Paths are sampled, which errs by about 0.3%. A pool of groups moves as its representative, about its own mean loss.
    """
    loans, loss_on_default = read_loans(law, book.frame, pd, pd_periods), book.count * book.loss
    groups, group = homogeneous_groups(loans, wanted=loss_on_default > 0)
    certain = float(loss_on_default @ loans.in_default)
    if len(groups) == 0:
        return certain
    if book.lgds_move:
        classes, states, expected = lgd_states(law, book, groups, group, CURVE_PATHS)
        to_means = ratio_or_one(classes.sum(loss_on_default * expected), states.weights @ states.losses)
        return certain + _quantile(states.losses @ to_means, states.weights, level)
    by_group = np.bincount(group[group >= 0], loss_on_default[group >= 0])
    pools = Pools.if_many(law, groups, by_group)
    representatives, expected = groups.take(pools.representative), cumulative_pds(group_hazards(law, groups))[-1]
    paths = law.sample(representatives, pools.sum(by_group), paths_for(law.shocks, CURVE_PATHS))
    pds = law.cumulative_by_path(representatives, paths)
    losses = pds @ ratio_or_one(pools.sum(by_group * expected), paths.weights @ pds)
    return certain + _quantile(losses, paths.weights, level)


def _quantile(losses: Array, weights: Array, level: float) -> float:
    order = np.argsort(losses)
    return float(np.interp(level, np.cumsum(weights[order]), losses[order]))


def lgd_uplift(law: Law, book: Book, pd: PerRow, pd_periods: int) -> Array:
    """Return each row's mean LGD at each step over its long-run one, in an array that broadcasts to (steps, rows)."""
    if not book.lgds_move:
        return np.ones((1, 1))
    groups, group = homogeneous_groups(read_loans(law, book.frame, pd, pd_periods))
    found, rows = np.ones((law.steps, len(group))), group >= 0
    if rows.any():
        table, column = uplift_of(law, groups, group[rows], book.lgd[rows], book.lgd_cycle[rows])
        found[:, rows] = table[:, column]
    return found
