"""LGDs that move with a law's default rates, by `defaultcycle.distributions.frye_jacobs`.

A loan that defaults at step t has the LGD of that step's own rate p[t], taken as a yearly rate. Its k is solved so
that its long-run expected loss is PD times LGD, in the same long run to which its PD refers. With q[t] = S[t - 1] p[t]
the probability of default at step t along a path, and u[t] that step's LGD over the long-run one,

    uplift[t] = E[q[t] u[t]] / E q[t]                                                                            (1)

turns a marginal PD into an expected loss. A loss distribution needs the sums of q, q u and q u^2 along each path.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.distributions.frye_jacobs import conditional_lgd, moves, solved_index, yearly_probit
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.moving_lgd.bands import Classes, LgdStates, banded_losses, classes_of
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook.law import CURVE_PATHS, SAMPLE_SIZES, Law, Paths, cumulative_pds, paths_for, ratio_or_one
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.reduction.curves import group_hazards
from defaultcycle.outlook.reduction.pooling import Pools
from defaultcycle.outlook.reduction.states import (
    MAX_STATES,
    TOLERATED_ERROR,
    accuracy_note,
    merge_states,
    sampling_error,
)
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import distinct

#: A rate's law is kept as so many bins of its probit, each at its own mean. That moves a mean LGD by under 1e-4.
_BINS = 64
#: The most rates, paths by steps by groups, behind (1). They take about a tenth of a second.
_MOST_FOR_UPLIFT = 2**21
#: The most behind a loss distribution, at the usual size of a sample, which take about a second.
_MOST_FOR_LOSSES = 2**25
#: The most classes of a loss distribution, each of which is followed along every path.
_MOST_CLASSES = 64
#: Merging a path into a state costs about as much as so many of its steps.
_STEPS_TO_MERGE = 8
#: Up to so many classes of loans have their own (1). With more, their LGDs are rounded first.
_MOST_EXACT = 512
#: They are then rounded to this in log(LGD^c), and in log LGD if the cap can bind. An uplift moves by about 0.1%.
_ROUNDING = 0.03


class Defaults(NamedTuple):
    """The yearly `probits` of the rates at which loans default, and their `shares`: bins by steps by groups."""

    shares: Array
    probits: Array


def _binned(defaults: Array, rates: Array, per_year: int) -> tuple[Array, Array]:
    """Return one step of `Defaults`, from each state's rate and its probability times that. Both are by groups."""
    probits, groups = yearly_probit(rates, per_year), rates.shape[1]
    low = probits.min(axis=0, where=defaults > 0, initial=np.max(probits))
    span = np.maximum(probits.max(axis=0) - low, np.finfo(float).eps)
    cell = (np.clip((probits - low) / span * _BINS, 0, _BINS - 1).astype(np.intp) * groups + np.arange(groups)).ravel()
    total, moment = (
        np.bincount(cell, v.ravel(), _BINS * groups).reshape(_BINS, groups) for v in (defaults, defaults * probits)
    )
    return total / np.maximum(total.sum(axis=0), np.finfo(float).tiny), moment / np.where(total > 0, total, 1)


def _along(law: Law, groups: Loans, paths: Paths) -> Iterator[tuple[Array, Array]]:
    """Yield q[t] and p[t] step by step, as paths by groups."""
    survival: Array | float = 1.0
    for rate in law.simulate(groups, paths.draw, paths.normals):
        yield survival * rate, rate
        survival = survival * (1 - rate)


def _per_year(law: Law) -> int:
    return calendar.per_year(law.periods) or 1


def _ahead(law: Law, groups: Loans) -> Defaults:
    """Return the `Defaults` of a law's own steps."""
    paths = law.sample(groups, np.ones(len(groups)), paths_for(law.steps * len(groups), CURVE_PATHS, _MOST_FOR_UPLIFT))
    steps = [_binned(paths.weights[:, None] * q, p, _per_year(law)) for q, p in _along(law, groups, paths)]
    return Defaults(*np.stack(steps, axis=2))


def _long_run(law: Law, groups: Loans) -> Defaults:
    """Return the `Defaults` in the long run. One step stands for all, unless loans age or migrate."""
    rows, position = groups.rows, np.arange(len(groups))[None]
    if groups.pd is None:
        rows, position = law.regressors.aged(groups.rows, law.steps)
    if (states := law.long_run.rate_states(Loans(rows, groups.pd, groups.pd_periods))) is None:
        return _ahead(law.unconditional, groups)
    weights, rates = states
    return Defaults(*(values[:, position] for values in _binned(weights * rates, rates, _per_year(law))))


def _indexes(law: Law, groups: Loans, group: Array, lgd: Array, c: Array) -> Array:
    """Return the k of some classes, each of which has a `group`, an `lgd` and a `c`, as steps by classes."""
    shares, probits = _long_run(law, groups)
    k = solved_index(shares[:, :, group], probits[:, :, group], lgd, c)
    return np.broadcast_to(np.where(shares.sum(axis=0)[:, group] > 0, k, k.max(axis=0)), (law.steps, len(lgd)))


class Uplift(NamedTuple):
    """The `table` of (1), as steps by classes, and each loan's `column` in it."""

    table: Array
    column: Array


def uplift_of(law: Law, groups: Loans, group: Array, lgd: Array, c: Array) -> Uplift:
    """Compute (1) for loans that are in the homogeneous groups `group`. Pooled groups share it."""
    pools = Pools.if_many(law, groups, np.ones(len(groups)))
    log_lgd = np.log(np.where(moves(lgd, c), lgd, 1))
    power, capped = (
        c * log_lgd,
        np.where(c > 1, log_lgd, 0),
    )  # All that (1) depends on: log(LGD^c), and where the cap binds.
    if any(
        len(distinct(pools.pool[group[some]], power[some], capped[some])[1]) > _MOST_EXACT
        for some in (slice(4 * _MOST_EXACT), slice(None))
    ):
        power, capped = _ROUNDING * np.rint(power / _ROUNDING), _ROUNDING * np.rint(capped / _ROUNDING)
    column, first = distinct(pools.pool[group], power, capped)
    log_lgd = np.where(
        capped[first] < 0, capped[first], power[first]
    )  # Without a cap, any LGD with this power will do.
    lgd, c = np.exp(log_lgd), np.divide(power[first], log_lgd, out=np.zeros(len(first)), where=log_lgd < 0)
    typical, pool = groups.take(pools.representative), pools.pool[group[first]]
    k, (shares, probits) = _indexes(law, typical, pool, lgd, c), _ahead(law, typical)
    means = [
        np.sum(shares[:, t, pool] * conditional_lgd(probits[:, t, pool], lgd, c, k[t]), axis=0)
        for t in range(law.steps)
    ]
    return Uplift(np.where(shares.sum(axis=0)[:, pool] > 0, np.array(means) / lgd, 1), column)


def lgd_states(law: Law, book: Book, groups: Loans, group: Array, size: int) -> tuple[Classes, LgdStates, Array]:
    """Return the rows' classes, about `size` paths as states, and each row's expected sum of q u, or 0 in group -1."""
    rows = np.flatnonzero(group >= 0)
    classes = classes_of(book, rows, law.features(groups)[:, group[rows]], _MOST_CLASSES)
    used, position = np.unique(group[classes.representative], return_inverse=True)
    typical, on_default = groups.take(used), classes.sum(book.count * book.loss)
    k = _indexes(law, typical, position, classes.lgd, classes.c)
    count = min(
        paths_for(law.shocks, size),
        paths_for((law.steps + _STEPS_TO_MERGE) * len(position), size, _MOST_FOR_LOSSES * size // SAMPLE_SIZES[0]),
    )
    paths = law.sample(typical, np.bincount(position, on_default), count)
    pds, losses, squares = np.zeros((3, len(paths.weights), len(position)))
    for k_now, (q, p) in zip(k, _along(law, typical, paths)):
        u = conditional_lgd(yearly_probit(p, _per_year(law))[:, position], classes.lgd, classes.c, k_now) / classes.lgd
        pds += (q := q[:, position])
        losses += (q := q * u)
        squares += q * u
    uplift = ratio_or_one(paths.weights @ losses, paths.weights @ pds)
    pd = cumulative_pds(group_hazards(law, groups))[-1]
    to_mean = ratio_or_one(pd[used][position], paths.weights @ pds)  # This takes the sampling error out of the means.
    states = LgdStates(paths.weights, np.minimum(pds * to_mean, 1), losses * to_mean, squares * to_mean)
    return classes, states, np.where(group >= 0, pd[group] * uplift[classes.of_row], 0)


def moving_losses(law: Law, book: Book, groups: Loans, group: Array, pd: Array, unit: float | None) -> LossDistribution:
    """Do the work of `Law.losses` for a book whose LGDs move."""
    for size in SAMPLE_SIZES[:2]:
        classes, paths, expected = lgd_states(law, book, groups, group, size)
        mean = paths.losses @ classes.sum(book.count * book.loss)
        square = classes.sum(book.count * book.loss * book.obligor_loss)
        sd = np.sqrt(np.maximum((paths.squares - paths.losses**2) @ square, 0))
        error = sampling_error(paths.weights, mean, sd) if law.is_sampled else None
        if error is None or error <= TOLERATED_ERROR:
            break
    weights, averaging = merge_states(paths.weights, mean, sd, exact_up_to=MAX_STATES)
    states = LgdStates(weights, *(averaging @ values for values in paths[1:]))
    losses = banded_losses(book, classes, states, np.where(group >= 0, expected, pd), law.given_states, unit)
    return losses.with_notes(*accuracy_note(len(mean), len(weights), error))
