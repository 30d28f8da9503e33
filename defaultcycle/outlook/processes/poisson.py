"""Laws under which defaults are Poisson given the cycle, and their route to the Poisson engine.

A period's rate applies to those who have survived so far. So a loan's expected number of defaults over the horizon is
its cumulative PD, as under the other laws, and the Poisson law only approximates how that number varies.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from defaultcycle._typing import Array
from defaultcycle.distributions.counts import CountLaw
from defaultcycle.errors import DataError
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.poisson.engine import Intensities, poisson_mixture
from defaultcycle.loss.portfolio import Book
from defaultcycle.numerics.normal import ndtr
from defaultcycle.numerics.probit_shift import finite_probit
from defaultcycle.numerics.roots import bisect
from defaultcycle.outlook.law import SAMPLE_SIZES, Law, cumulative_pds, ratio_or_one
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.long_run import LongRun, Past
from defaultcycle.outlook.reduction.curves import group_hazards
from defaultcycle.outlook.reduction.pooling import Pools
from defaultcycle.outlook.reduction.states import TOLERATED_ERROR, accuracy_note, merge_states, sampling_error
from defaultcycle.outlook.shifts import LOG_SCALE, PDStates

#: The most rates that are computed without pooling.
_MOST_EXACT = 2**22
#: The Poisson engine takes a transform of full length for each state, so it solves this many one by one at most.
_MOST_LISTED = 64
#: A probit moves about this much for a unit of the log of a PD near 1%.
_PROBIT_PER_LOG = 0.4
#: So many pairs of a draw and a step describe how a group moves.
_PROBES = 8
#: The most by which the log of a cumulative hazard is moved to keep a mean PD.
_LARGEST_MOVE = 3.0
#: The accuracy of that move. What it misses of the mean is put right in proportion.
_MOVE_ACCURACY = 1e-4


@dataclass(frozen=True)
class PoissonStates:
    """With probability `weights[s]`, group k expects `rates[s, k, f]` defaults times a gamma factor f of mean 1.

    The factors are independent, with the variances `variance[s, f]`.
    """

    weights: Array
    rates: Array
    variance: Array
    sampled: bool


@dataclass(frozen=True, kw_only=True)
class PoissonLaw(Law):
    """If the model has no `obligors`, its rates are expected counts: they may exceed 1, and nobody drops out."""

    obligors: bool

    #: The numbers of paths that are tried in turn, until VaR's sampling error is small enough.
    sample_sizes: ClassVar[tuple[int, ...]] = SAMPLE_SIZES[:1]

    @abstractmethod
    def states(self, loans: Loans, loss_on_default: Array, size: int) -> PoissonStates:
        """Return all the states, or a sample of about `size` of them."""

    @abstractmethod
    def states_work(self, loans: Loans) -> int:
        """Return about how many rates `states` computes for one homogeneous group."""

    @abstractmethod
    def count_law(self, loans: Loans, count: Array) -> CountLaw:
        """The law of the number of defaults at the first step among `count` loans of each group."""

    @abstractmethod
    def _hazards(self, loans: Loans) -> Array:
        """Compute `hazards` in closed form."""

    def _are_pds(self, loans: Loans) -> bool:
        """Return whether the rates are probabilities, and not expected counts."""
        return self.obligors or loans.pd is not None

    def _ceiling(self, loans: Loans) -> float:
        return 1.0 if self._are_pds(loans) else np.inf

    def hazards(self, loans: Loans) -> Array:
        if not self._are_pds(loans):
            raise DataError("This fit's rates are expected counts, not PDs. Fit with obligors=, or pass pd=.")
        return np.asarray(np.minimum(self._hazards(loans), 1))

    def losses(self, book: Book, loans: Loans, group: Array, pd: Array, loss_unit: float | None) -> LossDistribution:
        moving, notes = group >= 0, list[str]()
        nothing = np.zeros(len(group))
        intensities = Intensities.one_sector(np.ones(1), np.ones((1, 1)), 0 * group, nothing, np.zeros(1))
        if moving.any():
            intensities, notes = self._intensities(book, loans, group)
        intensities = replace(intensities, defaulted=pd == 1)
        return poisson_mixture(book, intensities, self.name, loss_unit).with_notes(*notes)

    def given_states(self, book: Book, cycle: Cycle, loss_unit: float | None) -> LossDistribution:
        assert cycle.states is not None and cycle.weights is not None
        table = ndtr(-cycle.states)
        scale = np.where(cycle.defaulted, 0, ratio_or_one(cycle.pd, (cycle.weights @ table)[cycle.group]))
        intensities = Intensities.one_sector(
            cycle.weights, table, cycle.group, scale, 0 * cycle.weights, cycle.defaulted
        )
        return poisson_mixture(book, intensities, self.name, loss_unit)

    def _intensities(self, book: Book, loans: Loans, group: Array) -> tuple[Intensities, list[str]]:
        moving = group >= 0
        loss_on_default = np.bincount(group[moving], (book.count * book.loss)[moving])
        square = np.bincount(group[moving], (book.count * book.loss * book.obligor_loss)[moving])
        pools = Pools.if_many(self, loans, loss_on_default, affordable=_MOST_EXACT // self.states_work(loans))
        states, notes = self._merged_states(
            loans.take(pools.representative), *map(pools.sum, (loss_on_default, square))
        )
        expected = cumulative_pds(group_hazards(self, loans))[-1] if self._are_pds(loans) else self._summed_rates(loans)
        table = states.rates.sum(axis=2)
        shares = ratio_or_one(states.rates, np.broadcast_to(table[:, :, None], states.rates.shape))
        if states.sampled and self._are_pds(loans):
            table = _with_means(states.weights, table, expected[pools.representative])
        scale = ratio_or_one(expected, (states.weights @ table)[pools.pool])
        intensities = Intensities(
            states.weights,
            table,
            pools.pool[group],
            np.where(moving, scale[group], 0),
            states.variance,
            np.ones((len(group), 1)),
            shares=shares if shares.shape[2] > 1 else None,
        )
        return intensities, notes

    def _merged_states(self, loans: Loans, loss_on_default: Array, square: Array) -> tuple[PoissonStates, list[str]]:
        """Return few states, and a note on their accuracy. `square` is each group's sum of squared losses on default.

        A merged factor's variance is the one that keeps the second moment of the loss that it drives.
        """
        for size in self.sample_sizes:
            states = self.states(loans, loss_on_default, size)
            if len(states.weights) <= _MOST_LISTED and not states.sampled:
                return states, []
            by_factor = loss_on_default @ states.rates
            mean = by_factor.sum(axis=1)
            sd = np.sqrt(states.rates.sum(axis=2) @ square + np.sum(states.variance * by_factor**2, axis=1))
            error = sampling_error(states.weights, mean, sd) if states.sampled else None
            if error is None or error <= TOLERATED_ERROR:
                break
        weights, averaging = merge_states(states.weights, mean, sd, exact_up_to=0)
        rates = (averaging @ states.rates.reshape(len(mean), -1)).reshape(-1, *states.rates.shape[1:])
        variance = ratio_or_one(averaging @ (states.variance * by_factor**2), (loss_on_default @ rates) ** 2)
        return PoissonStates(weights, rates, variance, states.sampled), accuracy_note(len(mean), len(weights), error)

    def _summed_rates(self, loans: Loans) -> Array:
        """Each group's mean rates, added up over the steps."""
        size = max(1, _MOST_EXACT // self.work)
        blocks = (loans.take(slice(start, start + size)) for start in range(0, len(loans), size))
        return np.concatenate([self.rates(block).mean().sum(axis=0) for block in blocks])


class PastRates(Past):
    """The past of a Poisson law, in which a loan's own PD scales every rate in proportion.

    A high one can take the worst periods' rates past 1. Its long run then falls short, of which the user is warned.
    """

    scale = LOG_SCALE

    def shift_to(self, states: PDStates, pd: Array) -> Array:
        weights = states.weights[:, :, None] / len(states.weights)
        return np.asarray(np.log(pd) - special.logsumexp(states.centre, axis=(0, 1), b=weights))


def _with_means(weights: Array, pds: Array, means: Array) -> Array:
    """Give the columns of `pds`, states by groups, these `means`. Survival is raised to a power, so no PD passes 1."""

    def moved(log_power: Array) -> Array:
        return np.asarray(1 - np.maximum(1 - pds, 0) ** np.exp(log_power))

    reach = np.full(len(means), _LARGEST_MOVE)
    return moved(bisect(lambda log_power: weights @ moved(log_power) >= means, -reach, reach, _MOVE_ACCURACY))


def log_linear_features(long_run: LongRun, coefficients: Array, loans: Loans) -> Array:
    """Return `Law.features` of log-linear rates, from a few draws and steps. `coefficients` has a row a regime."""
    spread = (np.arange(_PROBES) + 0.5) / _PROBES
    draws = np.searchsorted(np.cumsum(long_run.draws.weights), spread)
    exog, shift, _, offset = long_run.calibrate(loans, draws)
    linear = np.array([coefficients[draw] @ exog[int(at * len(exog))].T for at, draw in zip(spread, draws)])
    log = (linear + shift + offset).reshape(-1, len(loans))
    level = finite_probit(np.minimum(np.exp(log).mean(axis=0), 1))
    return np.vstack([level, _PROBIT_PER_LOG * (log - log.mean(axis=0))])
