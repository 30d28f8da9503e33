"""Laws under which a loan defaults at most once, and their route to the Bernoulli engine."""

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Book
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.probit_shift import finite_probit, matching_shift
from defaultcycle.outlook.law import MOST_SAMPLED, SAMPLE_SIZES, Law, cumulative_pds, paths_for
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.reduction.curves import group_hazards
from defaultcycle.outlook.reduction.pooling import Pools
from defaultcycle.outlook.reduction.states import (
    MAX_STATES,
    TOLERATED_ERROR,
    States,
    accuracy_note,
    merge_states,
    sampling_error,
)
from defaultcycle.tables.columns import distinct

#: The most probabilities, states by groups, held at once.
_MOST_HELD = 2**25
#: The most that are computed without pooling, or solved by the engine without rounding.
_MOST_EXACT = 2**22
#: Beyond that, probits are rounded to this, which moves a PD by at most 0.4% and their sum by far less.
_PROBIT_ROUNDING = 0.002


class BernoulliLaw(Law):
    """A law whose paths give each loan a probability of default within the horizon."""

    def states(self, loans: Loans, loss_on_default: Array, size: int) -> States:
        """All the paths, or about `size` of them, sampled with an eye to the tail of the loss-weighted PD."""
        paths = self.sample(loans, loss_on_default, paths_for(self.shocks, size))
        return States(paths.weights, self.cumulative_by_path(loans, paths), sampled=True)

    @property
    def states_work(self) -> int:
        """About how many probabilities `states` computes for one homogeneous group."""
        return SAMPLE_SIZES[0] * self.steps

    def one_factor(self, loans: Loans, loss_on_default: Array) -> Cycle | None:
        """The groups' cycle, if one factor is all that moves them."""
        return None

    def losses(self, book: Book, loans: Loans, group: Array, pd: Array, loss_unit: float | None) -> LossDistribution:
        moving, notes = group >= 0, list[str]()
        cycle = Cycle.gaussian(pd, np.zeros(len(pd)))
        if moving.any():
            loss_on_default = np.bincount(group[moving], (book.count * book.loss)[moving])
            by_group = self.one_factor(loans, loss_on_default)
            if by_group is None:
                square = np.bincount(group[moving], (book.count * book.loss * book.obligor_loss)[moving])
                by_group, notes = self._merged_states(loans, loss_on_default, square)
            cycle = _by_row(by_group, group, cycle)
        return self.given_states(book, cycle, loss_unit).with_notes(*notes)

    def _sample_sizes(self, groups: int) -> tuple[int, ...]:
        if SAMPLE_SIZES[2] * groups * self.steps <= MOST_SAMPLED:
            return SAMPLE_SIZES
        return SAMPLE_SIZES[: 2 if SAMPLE_SIZES[1] * groups <= _MOST_HELD else 1]

    def _merged_states(self, loans: Loans, loss_on_default: Array, square: Array) -> tuple[Cycle, list[str]]:
        """`loss_on_default` and `square` are each group's sum of losses on default, and of their squares."""
        pools = Pools.if_many(self, loans, loss_on_default, affordable=_MOST_EXACT // self.states_work)
        pd = cumulative_pds(group_hazards(self, loans))[-1]
        loss_on_default, square = pools.sum(loss_on_default), pools.sum(square)
        for size in self._sample_sizes(len(loss_on_default)):
            states = self.states(loans.take(pools.representative), loss_on_default, size)
            variance = states.pds @ square - np.einsum("sk,sk,k->s", states.pds, states.pds, square)
            mean, sd = states.pds @ loss_on_default, np.sqrt(np.maximum(variance, 0))
            error = sampling_error(states.weights, mean, sd) if states.sampled else None
            if error is None or error <= TOLERATED_ERROR:
                break
        weights, averaging = merge_states(states.weights, mean, sd, exact_up_to=MAX_STATES)
        probits = finite_probit(averaging @ states.pds)
        shift = _keeping_pds(weights, probits, pools.pool, pd)
        cycle = Cycle(pd, shift, np.ones(len(pd)), pools.pool, states=-probits, weights=weights)
        return cycle, accuracy_note(int(np.count_nonzero(states.weights)), len(weights), error)


def _keeping_pds(weights: Array, probits: Array, pool: Array, pd: Array) -> Array:
    """The shift of its pool's probits that gives each group its own mean PD."""
    goal = finite_probit(pd)
    if len(weights) * len(pd) > _MOST_EXACT:
        goal = _PROBIT_ROUNDING * np.rint(goal / _PROBIT_ROUNDING)
    curve, first = distinct(pool, goal)
    blocks = np.array_split(first, -(-len(weights) * len(first) // _MOST_EXACT))
    shift = np.concatenate([matching_shift(weights, probits[:, pool[block]], ndtr(goal[block])) for block in blocks])
    return np.where((pd > 0) & (pd < 1), shift[curve], ndtri(pd))


def _by_row(by_group: Cycle, group: Array, fixed: Cycle) -> Cycle:
    """The cycle of a book's rows: their group's, or for group -1 the `fixed` one."""
    cycle = by_group.take(np.maximum(group, 0))
    cycle.pd[group < 0], cycle.a[group < 0] = fixed.pd[group < 0], fixed.a[group < 0]
    return cycle
