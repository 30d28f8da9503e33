"""The law in which obligors migrate by matrices that one Gaussian factor shifts (Belkin, Suchower and Forest, 1998)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.numerics.normal import density, ndtr
from defaultcycle.outlook.law import paths_for, ratio_or_one
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.long_run import ALL_DRAWS
from defaultcycle.outlook.processes.bernoulli import BernoulliLaw
from defaultcycle.outlook.processes.factor import Factor, Stationary
from defaultcycle.outlook.processes.migration import MigrationLongRun, hazards_along, hazards_of_cumulative, shifted
from defaultcycle.outlook.rate_laws import DiscreteRates, NormalProbits, RateLaw
from defaultcycle.outlook.reduction.states import States

#: The paths behind the law of a later period's default rate. They leave 16 beyond its 99.9% quantile.
_RATE_PATHS = 2**14
#: The most paths times steps for that law: 32 MB for each grade.
_MOST_FOR_RATES = 2**22
#: A serial factor's grid reaches so many standard deviations, beyond which lies 6e-14 of its probability.
_REACH = 7.5
#: Its step is this share of the shock's standard deviation, or of the distance over which a probability changes. The
#: trapezoid rule then errs by about 1e-12.
_STEP = 0.6
#: Paths are followed in blocks whose matrices hold about this many numbers.
_BLOCK = 2**19


def matrices(thresholds: Array) -> Array:
    """Square matrices from the probits of ending in each state or worse, grades by states on the last two axes."""
    worse = ndtr(thresholds)
    moves = np.abs(np.diff(worse, axis=-1, append=0))
    absorbing = np.broadcast_to(np.eye(moves.shape[-1])[-1], (*moves.shape[:-2], 1, moves.shape[-1]))
    return np.concatenate([moves, absorbing], axis=-2)


@dataclass(frozen=True)
class CreditIndex:
    """In draw j, grade g ends a period in state s or worse with probability Phi(thresholds[j, g, s] + loading[j] e).

    The factor e is at most of first order, and its long run is the `process`. Draw 0 is the estimate.
    """

    thresholds: Array
    loading: Array
    process: Stationary
    weights: Array

    def _if_independent(self, factor: Factor) -> Array:
        """Cumulative PDs, steps by draws by grades, from the product of the periods' mean matrices."""
        held, found = np.eye(self.thresholds.shape[-1])[:-1], []
        for mean, sd in zip(factor.mean.T * self.loading, factor.sd.T * self.loading):
            held = held @ matrices((self.thresholds + mean[:, None, None]) / np.hypot(1, sd)[:, None, None])
            found.append(held[:, :, -1])
        return np.array(found)

    def _on_a_grid(self, factor: Factor) -> Array:
        """Draw 0's cumulative PDs, steps by grades: the rating and the factor together are a Markov chain."""
        ar, shock, sd, loading = factor.ar[0, 0], factor.shock_sd[0, 0], factor.sd[0], self.loading[0]
        step = _STEP * shock / np.hypot(1, loading * shock)
        grid = step * np.arange(-np.ceil(_REACH * sd.max() / step), np.ceil(_REACH * sd.max() / step) + 1)
        onward, first = density((grid[:, None] - ar * grid) / shock), density(grid / sd[0])
        onward /= onward.sum(axis=0)
        held, found = np.multiply.outer(first / first.sum(), np.eye(self.thresholds.shape[-1])[:-1]), []
        for mean in factor.mean[0]:
            held = held @ matrices(self.thresholds[0] + loading * (mean + grid)[:, None, None])
            found.append(held[:, :, -1].sum(axis=0))
            held = np.tensordot(onward, held, 1)
        return np.array(found)

    def cumulative(self, factor: Factor) -> Array:
        """Return mean cumulative PDs, as steps by draws by grades.

        Persistence changes every draw's odds of default as it does the estimate's.
        """
        found = self._if_independent(factor)
        if not factor.is_serial:
            return found
        exact = self._on_a_grid(factor)
        odds = found * ratio_or_one(exact * (1 - found[:, 0]), found[:, 0] * (1 - exact))[:, None]
        return np.asarray(odds / (odds + 1 - found))

    def stationary_cumulative(self, steps: int) -> Array:
        """Return `cumulative` from the stationary start."""
        return self.cumulative(self.process.factor(self.weights, steps))

    def along(self, draw: Array, factor: Array) -> Iterator[Array]:
        """Yield each path's matrix step by step, given the `factor` as steps by paths."""
        thresholds, loading = self.thresholds[draw], self.loading[draw]
        return (matrices(thresholds + (loading * values)[:, None, None]) for values in factor)

    def blocks(self, paths: int) -> Iterator[slice]:
        """Cut so many paths into blocks whose matrices are small enough."""
        size = max(_BLOCK // self.thresholds[0].size, 1)
        return (slice(first, first + size) for first in range(0, paths, size))


@dataclass(frozen=True, kw_only=True)
class CreditIndexLaw(BernoulliLaw):
    """The `index` under a `factor`, which has one component for each draw. Own PDs move as ``migration.py`` says."""

    index: CreditIndex
    factor: Factor
    long_run: MigrationLongRun
    #: The index in the long run, which is another if macro terms move it.
    long_run_index: CreditIndex

    @property
    def unconditional(self) -> "CreditIndexLaw":
        index = self.long_run_index
        return replace(self, index=index, factor=index.process.factor(index.weights, self.steps))

    @property
    def shocks(self) -> int:
        return self.factor.shocks

    def simulate(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        return self._rates_along(loans, draw, self.factor.paths(draw, normals.copy()))

    def period_rates(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        for matrix in self.index.along(draw, self.factor.paths(draw, normals.copy())):
            yield matrix[:, self.long_run.grade(loans), -1]

    def _shift(self, loans: Loans) -> Array:
        """Return the shift along paths, as draws by loans. Given the factor, a probit is the mean's times the scale."""
        return np.asarray(self.long_run.gap(loans, ALL_DRAWS) * np.hypot(1, self.index.loading)[:, None])

    def _rates_along(self, loans: Loans, draw: Array, factor: Array) -> Iterator[Array]:
        cumulative = np.empty((self.steps, len(draw), len(loans)))
        for block in self.index.blocks(len(draw)):
            held = np.eye(self.index.thresholds.shape[-1])[self.long_run.grade(loans)]
            for step, matrix in enumerate(self.index.along(draw[block], factor[:, block])):
                held = held @ matrix
                cumulative[step, block] = held[:, :, -1]
        return hazards_along(shifted(cumulative, self._shift(loans)[draw]))

    @property
    def work(self) -> int:
        return len(self.draws) * self.steps

    @cached_property
    def _ahead(self) -> Array:
        """The mean cumulative PDs, as steps by draws by grades."""
        return self.index.cumulative(self.factor)

    def hazards(self, loans: Loans) -> Array:
        mean = (self.draws.weights @ self._ahead)[:, self.long_run.grade(loans)]
        return hazards_of_cumulative(shifted(mean, self.long_run.gap(loans)))

    def hazards_by_draw(self, loans: Loans, draws: Array) -> Array:
        return self.long_run.hazards_of(self._ahead, loans, draws)

    def features(self, loans: Loans) -> Array:
        return self.long_run.features(self._ahead[-1, 0], loans)

    def one_factor(self, loans: Loans, loss_on_default: Array) -> Cycle | None:
        if self.steps > 1 or len(self.draws) > 1:
            return None
        variance = (self.index.loading[0] * self.factor.sd[0, 0]) ** 2
        return Cycle.gaussian(self.hazards(loans)[0], np.full(len(loans), variance / (1 + variance)))

    def _factor_paths(self, size: int) -> tuple[Array, Array, Array]:
        """Return `Factor.sample`, where a draw's severity is its PDs, each relative to its mean, times its loading."""
        mean = self.draws.weights @ self._ahead[-1] + np.finfo(float).tiny
        return self.factor.sample(size, self._ahead[-1] @ (1 / mean) * self.index.loading)

    def rates(self, loans: Loans) -> RateLaw:
        if self.steps == 1:
            thresholds, loading = self.index.thresholds[:, self.long_run.grade(loans), -1], self.index.loading[:, None]
            centre = thresholds + loading * self.factor.mean + self._shift(loans)
            sd = np.broadcast_to(loading * self.factor.sd, centre.shape)
            return NormalProbits(self.draws.weights, centre[:, None], sd[:, None])
        weights, draw, factor = self._factor_paths(paths_for(self.steps, _RATE_PATHS, _MOST_FOR_RATES))
        return DiscreteRates(weights[:, None, None], np.stack(list(self._rates_along(loans, draw, factor)), axis=1))

    def states(self, loans: Loans, loss_on_default: Array, size: int) -> States:
        weights, draw, factor = self._factor_paths(paths_for(self.steps, size))
        pds, grade = np.empty((len(weights), len(loans))), self.long_run.grade(loans)
        for block in self.index.blocks(len(weights)):
            defaulted = np.eye(self.index.thresholds.shape[-1])[:, -1:]  # from the last period back
            for matrix in self.index.along(draw[block], factor[::-1, block]):
                defaulted = matrix @ defaulted
            pds[block] = np.minimum(defaulted[:, grade, 0], 1)
        return States(weights, shifted(pds, self._shift(loans)[draw]), sampled=True)
