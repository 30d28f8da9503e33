"""What an `Outlook` asks of the law behind it, and the notation that the laws share.

A law is the joint distribution of the default rates p[t, k] of the future steps t = 1, ..., T. The index k runs over
homogeneous groups, "groups" for short: loans that have the same regressors and the same own PD, if they have one.
Given a path of rates, each surviving loan of group k defaults at step t with probability p[t, k], independently of
the other loans. This is the Bernoulli mixture model of Hoese and Vogl (2005, equation 1), over several periods.

With S[t, k] = (1 - p[1, k]) ... (1 - p[t, k]) the probability of survival along a path,

    mean rate:      E p[t, k]                                               (1)
    hazard:         h[t, k] = E(S[t - 1, k] p[t, k]) / E S[t - 1, k]        (2)
    cumulative PD:  1 - E S[t, k] = 1 - (1 - h[1, k]) ... (1 - h[t, k])     (3)

The hazard is the PD given survival so far. It is below the mean rate where bad periods cluster, because the paths
with high rates then have the fewest survivors. The expectations are over the cycle and over the draws of the
parameters. A law that takes its estimates as known has a single draw.

A law need only `simulate` paths of rates, given draws. All else follows from those by the *general route* of this
module. A law that has a closed form overrides the method as a short cut, and the tests hold each against this route.

A loan's "own PD" is a long-run PD that the user gives it. The law's `LongRun` turns it into a shift, so that a law
treats all loans alike. Phi is the standard normal cdf, and the probit of a probability p is Phi^-1(p).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.loss.bernoulli.engine import bernoulli_mixture
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Book
from defaultcycle.numerics.normal import ndtri
from defaultcycle.numerics.probit_shift import finite_probit
from defaultcycle.numerics.sampling.quasi_random import even_draws, sobol
from defaultcycle.numerics.sampling.tilting import tilted_normals, unit
from defaultcycle.outlook.draws import DrawAxis
from defaultcycle.outlook.loans import Loans, Regressors
from defaultcycle.outlook.long_run import LongRun
from defaultcycle.outlook.rate_laws import DiscreteRates, RateLaw
from defaultcycle.tables.columns import whole_number

#: Where a cycle with memory starts: after the sample's last period, in its stationary law, or after any of the sample's
#: periods with equal probability.
Beginning = Literal["last", "stationary", "sample"]

#: Sampled paths for losses: the usual number, the number where that is not exact enough, and a last resort.
SAMPLE_SIZES = (2**17, 2**19, 2**21)
#: The most numbers, paths by steps, sampled for one group at the usual size. It binds beyond 64 steps.
MOST_SAMPLED = 2**23
#: Long horizons take fewer paths, down to this many.
_FEWEST_PATHS = 2**13
#: The paths behind rates and hazards, which leave a mean an error of about 0.1%.
CURVE_PATHS = 2**15
#: The most numbers, paths by steps, sampled for those.
MOST_FOR_CURVES = 2**21
#: The paths of each draw in `hazards_by_draw`. All draws share them, so their error is one that an interval scales out.
_PATHS_A_DRAW = 32
#: So many paths describe how a group moves.
_PROBES = 8
#: The direction of the tail is found from so many groups, those with the most to lose.
_PILOT_GROUPS = 32
#: It is found by raising each normal variable in turn to this value, which is bad enough to change a regime.
_PILOT_SHOCK = 2.0
#: The most normal variables behind one path: 30 segments for 30 years by quarter.
_MOST_SHOCKS = 4000
#: The most rates, paths by groups, that are held at once. So many take 16 MB.
_MOST_HELD = 2**21
#: The longest outlook, a century of months. There is a limit because work and memory grow with the steps.
MAX_STEPS = 1200


def checked_steps(steps: Any, name: str = "steps") -> int:
    """Return a number of periods to look ahead, or raise a `DataError` that calls it `name`."""
    count = whole_number(name, steps, 1)
    if count > MAX_STEPS:
        raise DataError(f"{name} is {count:,}, past the limit of {MAX_STEPS:,} periods; use longer periods.")
    return count


def paths_for(numbers_a_path: int, wanted: int, most: int | None = None) -> int:
    """Return a power of two of paths: as many as `wanted`, or as hold at `most` so many numbers.

    By default that limit is `MOST_SAMPLED`, in proportion to the size that is wanted.
    """
    most = most or MOST_SAMPLED * wanted // SAMPLE_SIZES[0]
    return int(np.clip(2 ** int(np.log2(most / numbers_a_path)), _FEWEST_PATHS, wanted))


def checked_shocks(segments: int, shocks_a_segment: int, steps: int) -> int:
    """Return the number of normal variables behind a path of several cycles, or raise a `DataError` if too many."""
    if segments * shocks_a_segment > _MOST_SHOCKS:
        raise DataError(
            f"{segments} segments over {steps} steps are past the limit of {_MOST_SHOCKS:,} shocks to a path. Use "
            "fewer steps, or merge segments."
        )
    return segments * shocks_a_segment


class Paths(NamedTuple):
    """A weighted sample of paths. Each has a `draw` of the parameters, and a column of standard `normals`."""

    weights: Array
    draw: Array
    normals: Array


@dataclass(frozen=True, kw_only=True)
class Law(ABC):
    """The law of the default rates in some future periods.

    Its methods take `loans` with a row for each homogeneous group, and any own PDs lie strictly between 0 and 1. They
    need only be quick for a modest number of groups, since ``reduction/`` stands between them and a large portfolio.
    """

    #: The model's name, for summaries.
    name: str
    periods: pandas.Index
    long_run: LongRun
    #: Past default rates, for plots.
    history: pandas.Series | None = None

    @property
    def steps(self) -> int:
        """The number of periods, T."""
        return len(self.periods)

    @property
    def regressors(self) -> Regressors:
        """What the law reads from a portfolio."""
        return self.long_run.regressors

    @property
    def draws(self) -> DrawAxis:
        """The draws of the parameters."""
        return self.long_run.draws

    @property
    def shocks(self) -> int:
        """The number of standard normal variables behind one path."""
        return self.steps

    @abstractmethod
    def simulate(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        """Yield p[t, k] step by step, with shape (paths, groups), and leave the arguments as they are.

        Path i has the parameters of the draw `draw[i]`, and the independent standard normal variables `normals[:, i]`.
        """

    @abstractmethod
    def losses(self, book: Book, loans: Loans, group: Array, pd: Array, loss_unit: float | None) -> LossDistribution:
        """Return the distribution of the loss over all the periods. Row i of the book is in group `group[i]`.

        A row of group -1 does not move with the cycle: its PD, `pd[i]`, is 0 or 1.
        """

    def period_rates(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        """Yield what `simulate` does, but for loans that are as `loans` says at every step, as in a history's rows."""
        return self.simulate(loans, draw, normals)

    def given_states(self, book: Book, cycle: Cycle, loss_unit: float | None) -> LossDistribution:
        """Return the loss distribution under a list of states. By default a loan defaults at most once."""
        return bernoulli_mixture(book, cycle, self.name, loss_unit)

    @property
    def unconditional(self) -> "Law":
        """The law whose steps are the long run, where `LongRun.rate_states` has none. By default they are already."""
        return self

    @property
    def is_sampled(self) -> bool:
        """Whether `sample` gives a sample of the paths, and not all of them."""
        return True

    def long_run_hazards(self, loans: Loans, steps: int, hazards: Array) -> Array:
        """Return what the loans' `hazards` revert to, in an array that broadcasts to (steps, groups)."""
        return self.long_run.hazards(loans, steps)

    # The general route

    @property
    def work(self) -> int:
        """About how many probabilities `hazards` computes for one group."""
        return paths_for(self.shocks, CURVE_PATHS, MOST_FOR_CURVES) * self.steps

    def sample(self, loans: Loans, loss_on_default: Array, size: int) -> Paths:
        """Return `size` paths, with an eye to the tail of the loss. Pilot paths show in which direction that lies."""
        largest = np.argsort(-loss_on_default)[:_PILOT_GROUPS]

        def loss_rates(draw: Array, normals: Array) -> Array:
            rates = self.simulate(loans.take(largest), draw, normals)
            return np.array([rate @ loss_on_default[largest] for rate in rates])

        likeliest = np.full(self.shocks + 1, np.argmax(self.draws.weights))
        one_by_one = loss_rates(likeliest, _PILOT_SHOCK * np.eye(self.shocks, self.shocks + 1))  # the last has none
        response = unit(one_by_one[:, :-1] - one_by_one[:, -1:])  # steps by normal variables
        bad = _PILOT_SHOCK * unit(response.sum(axis=0))
        severity = loss_rates(np.arange(len(self.draws)), np.tile(bad[:, None], len(self.draws))).sum(axis=0)
        return Paths(*tilted_normals(size, self.draws.weights, np.argsort(severity), response, response))

    def _curve_paths(self, loans: Loans) -> Paths:
        return self.sample(loans, np.ones(len(loans)), paths_for(self.shocks, CURVE_PATHS, MOST_FOR_CURVES))

    def rates(self, loans: Loans) -> RateLaw:
        """Return the distribution of each p[t, k] by itself, which is that of a large portfolio's default rate."""
        weights, draw, normals = self._curve_paths(loans)
        return DiscreteRates(weights[:, None, None], np.stack(list(self.simulate(loans, draw, normals)), axis=1))

    def hazards(self, loans: Loans) -> Array:
        """Return the hazards (2), with shape (steps, groups)."""
        weights, draw, normals = self._curve_paths(loans)
        blocks = _in_blocks(loans, len(weights))
        return np.hstack([average_over_paths(weights, self.simulate(block, draw, normals)).hazards for block in blocks])

    def hazards_by_draw(self, loans: Loans, draws: Array) -> Array:
        """Return the hazards (2) given each draw at the positions `draws`, with shape (draws, steps, groups).

        They serve only for a provision's interval, so a short cut may take the periods as independent.
        """
        normals = np.repeat(ndtri(sobol(_PATHS_A_DRAW, self.shocks)).T, len(draws), axis=1)
        weights, found = np.full(_PATHS_A_DRAW, 1 / _PATHS_A_DRAW), []
        for block in _in_blocks(loans, normals.shape[1]):
            rates = self.simulate(block, np.tile(draws, _PATHS_A_DRAW), normals)
            hazards = average_over_paths(weights, (rate.reshape(_PATHS_A_DRAW, -1) for rate in rates)).hazards
            found.append(hazards.reshape(self.steps, len(draws), len(block)))
        return np.concatenate(found, axis=2).swapaxes(0, 1)

    def features(self, loans: Loans) -> Array:
        """Return numbers by which groups are pooled, on the probit scale and with shape (features, groups).

        The first feature is the level of the PD, and the others describe how it moves. Groups that are close in
        every feature must move alike.
        """
        normals = ndtri(sobol(_PROBES, self.shocks)).T
        by_path = sum(self.simulate(loans, even_draws(self.draws.weights, _PROBES), normals)) / self.steps
        level = finite_probit(np.mean(by_path, axis=0))
        return np.vstack([level, finite_probit(by_path) - level])

    def cumulative_by_path(self, loans: Loans, paths: Paths) -> Array:
        """Return 1 - S[T, k] along each path, with shape (paths, groups)."""
        blocks = _in_blocks(loans, len(paths.weights))
        return np.hstack([cumulative_along(self.simulate(block, paths.draw, paths.normals)) for block in blocks])


def _in_blocks(loans: Loans, paths: int) -> Iterator[Loans]:
    size = max(_MOST_HELD // paths, 1)
    return (loans.take(slice(first, first + size)) for first in range(0, len(loans), size))


@dataclass(frozen=True)
class Part:
    """One of the laws that an outlook mixes."""

    law: Law
    #: The probability that this law applies.
    weight: float = 1.0
    #: The name of its scenario at each depth of a mixture of mixtures, outermost first. Parts with the same branch
    #: are rival models of one scenario.
    branch: tuple[Any, ...] = ()
    #: The probability that this law applies, given its outermost scenario.
    share: float = 1.0

    @property
    def scenario(self) -> Any:
        """The name of the outermost scenario, or None if the outlook has no scenarios."""
        return self.branch[0] if self.branch else None


class RatesAndHazards(NamedTuple):
    """The mean rates (1) and the hazards (2), each with shape (steps, groups)."""

    mean_rates: Array
    hazards: Array


def average_over_paths(weights: Array, rates: Iterable[Array]) -> RatesAndHazards:
    """Compute (1) and (2) over paths with these `weights`. For each step, `rates` yields an array (paths, groups)."""
    survival: Any = 1.0
    mean_rates = []
    hazards = []
    for rate in rates:
        survival = np.broadcast_to(survival, rate.shape)
        mean_rates.append(weights @ rate)
        hazards.append(ratio_or_one(weights @ (survival * rate), weights @ survival))
        survival = survival * np.maximum(1 - rate, 0)
    return RatesAndHazards(np.array(mean_rates), np.array(hazards))


def cumulative_along(rates: Iterable[Array]) -> Array:
    """Return 1 - S[T, k] along each path. For each step, `rates` yields an array (paths, groups)."""
    by_step = iter(rates)
    defaulted = np.array(next(by_step))
    for rate in by_step:
        defaulted += (1 - defaulted) * rate
    return defaulted


def cumulative_pds(hazards: Array) -> Array:
    """Return the cumulative PDs (3), from hazards whose first axis is the step."""
    with np.errstate(divide="ignore"):
        log_survival = np.cumsum(np.log1p(-np.minimum(hazards, 1)), axis=0)
    return np.asarray(-np.expm1(log_survival))


def ratio_or_one(numerator: Array, denominator: Array) -> Array:
    """Divide entry by entry, and give 1 where the denominator is 0. The result has the numerator's shape."""
    return np.divide(numerator, denominator, out=np.ones_like(numerator), where=denominator > 0)
