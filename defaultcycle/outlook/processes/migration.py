"""Laws in which obligors migrate between ratings, by the matrix of each period's regime (Lucas and Klaassen, 2003).

Along a path of regimes, a grade's cumulative PD C[t] is the last column of the product of the periods' matrices. Its
default rate given survival is (C[t] - C[t - 1]) / (1 - C[t - 1]). The long run is that of the long-run matrix, so a
loan's long-run hazard changes with its age.

A loan with a long-run PD of its own has its grade's C, shifted on the probit scale. Along paths, the shift is the one
under which each draw gives it that PD from the stationary start. For a mean curve it is the *gap* between the probits
of its own PD and of its grade's.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.probit_shift import finite_probit, matching_shift
from defaultcycle.outlook.law import CURVE_PATHS, paths_for, ratio_or_one
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.long_run import Calibrated, LongRun
from defaultcycle.outlook.processes.bernoulli import BernoulliLaw
from defaultcycle.outlook.processes.gaussian import ProbitLaw
from defaultcycle.outlook.processes.probits import Probits
from defaultcycle.outlook.processes.regime_chain import RegimeChains
from defaultcycle.outlook.rate_laws import DiscreteRates
from defaultcycle.outlook.reduction.states import States

#: Further apart than any probits, so that no pool holds two grades.
_BETWEEN_GRADES = 100.0


def shifted(cumulative: Array, shift: Array | float) -> Array:
    """Move cumulative PDs on the probit scale. Where nothing moves, they stay exactly as they are."""
    return ndtr(finite_probit(cumulative) + shift) if np.any(shift) else cumulative


def hazards_along(cumulative: Iterable[Array]) -> Iterator[Array]:
    """Yield the default rates given survival, from the cumulative PDs step by step."""
    before = np.zeros(1)
    for reached in cumulative:
        yield np.clip(ratio_or_one(reached - before, np.broadcast_to(1 - before, reached.shape)), 0, 1)
        before = reached


def hazards_of_cumulative(cumulative: Array) -> Array:
    """Return `hazards_along` the first axis."""
    return np.array(list(hazards_along(cumulative)))


@dataclass(frozen=True, kw_only=True)
class MigrationLongRun(LongRun):
    """A migration model's long run. `cumulative` gives C from the stationary start, as steps by draws by grades."""

    cumulative: Callable[[int], Array]

    migrates = True

    def grade(self, loans: Loans) -> Array:
        """Return the number of each loan's grade."""
        return np.asarray(self.regressors.level(loans.rows)[0])

    def gap(self, loans: Loans, draws: Array | slice | None = None) -> Array:
        """Return each loan's gap in the mean over the draws or, as draws by loans, in some `draws`."""
        if loans.pd is None:
            return np.zeros(len(loans))
        by_draw = self.cumulative(loans.pd_periods)[-1][:, self.grade(loans)]
        if (riskless := by_draw[0] == 0).any():
            raise DataError(
                f"The rating in row {loans.rows.index[np.argmax(riskless)]} cannot default within pd_periods="
                f"{loans.pd_periods}, so its PD cannot be scaled to pd=. Give PDs over more periods."
            )
        of_grade = self.draws.weights @ by_draw if draws is None else by_draw[draws]
        return np.asarray(ndtri(loans.pd) - finite_probit(of_grade))

    def hazards_of(self, cumulative: Array, loans: Loans, draws: Array) -> Array:
        """Return some draws' hazards as draws by steps by loans, from a C that is steps by all draws by grades."""
        curves = shifted(cumulative[:, draws][:, :, self.grade(loans)], self.gap(loans, draws))
        return hazards_of_cumulative(curves).swapaxes(0, 1)

    def stationary_hazards(self, loans: Loans, draws: Array, steps: int) -> Array:
        return self.hazards_of(self.cumulative(steps), loans, draws)

    def features(self, pds: Array, loans: Loans) -> Array:
        """Return `Law.features`, from each grade's PD over the outlook."""
        grade = self.grade(loans)
        return np.array([finite_probit(pds[grade]) + self.gap(loans), _BETWEEN_GRADES * grade])


@dataclass(frozen=True)
class RegimeMatrices:
    """Each draw's `chains` of regimes, and its `matrices` in the two regimes, with default last."""

    chains: RegimeChains
    matrices: Array

    def stationary(self, steps: int) -> "RegimeMatrices":
        """Start the regimes in their stationary law."""
        return RegimeMatrices(self.chains.stationary(steps), self.matrices)

    def stationary_cumulative(self, steps: int) -> Array:
        """Return `cumulative` from the stationary start."""
        return self.stationary(steps).cumulative()

    def cumulative(self) -> Array:
        """Return the mean C as steps by draws by grades, exactly: rating and regime together are a Markov chain."""
        held, found = np.zeros_like(self.matrices), []
        held[:, 0] = np.eye(self.matrices.shape[-1])
        for step in range(self.chains.recession.shape[1]):
            held = np.einsum("jrs,jrab->jsab", self.chains.switching(step), held) @ self.matrices
            found.append(held[:, :, :-1, -1].sum(axis=1))
        return np.array(found)

    def along(self, regimes: Array, grade: Array, first: int = 0) -> Iterator[Array]:
        """Yield C from the step `first` on, as draws by paths by loans. `regimes` is steps by draws by paths."""
        used, position = np.unique(grade, return_inverse=True)
        draws, paths, states = *regimes.shape[1:], self.matrices.shape[-1]
        held = np.tile(np.eye(states)[used], (draws, paths, 1))
        for step, bad in enumerate(regimes):
            in_recession = np.repeat(bad, len(used), axis=1)[:, :, None]
            held = np.where(in_recession, held @ self.matrices[:, 1], held @ self.matrices[:, 0])
            if step >= first:
                yield np.minimum(held[:, :, -1].reshape(draws, paths, -1), 1)[:, :, position]


@dataclass(frozen=True, kw_only=True)
class RegimeMigrationLongRun(MigrationLongRun):
    """The long run of `MigrationLaw`. The shift along paths is the offset, as draws by loans."""

    regimes: RegimeMatrices

    def _stationary_paths(self, loans: Loans) -> tuple[Array, Array]:
        """Return each draw's paths from the stationary start: their probabilities, and C after the loans' periods.

        They are the paths of an unconditional outlook of these steps, so that it returns the own PDs exactly.
        """
        steps = self.regimes.chains.recession.shape[1]
        weights, paths = self.regimes.chains.stationary(max(steps, loans.pd_periods)).paths(
            paths_for(steps, CURVE_PATHS)
        )
        return weights, next(self.regimes.along(paths, self.grade(loans), loans.pd_periods - 1))

    def _matched(self, loans: Loans, pd: Array, draws: Array | slice) -> Calibrated:
        self.gap(loans)  # This refuses a grade that cannot default.
        weights, reached = self._stationary_paths(loans)
        offset = matching_shift(weights, ndtri(reached), pd)
        return Calibrated(self.regressors.matrix(loans.rows), np.zeros(len(pd)), offset=offset)

    def _reached(self, loans: Loans, pd: Array) -> Array:
        pattern, example = loans.patterns()
        weights, reached = self._stationary_paths(loans.take(example))
        never = np.einsum("j,jp,jpk->k", self.draws.weights, weights, reached == 0)
        return np.asarray(np.minimum(pd, np.where(reached.any(axis=(0, 1)), 1 - never, 1)[pattern]))


@dataclass(frozen=True, kw_only=True)
class MigrationLaw(BernoulliLaw):
    """The law of the module's header. A loan's level is its grade."""

    regimes: RegimeMatrices
    long_run: RegimeMigrationLongRun

    def simulate(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        matrices, shift = self.regimes.matrices, self._shift(loans)[draw]

        def cumulative() -> Iterator[Array]:
            held = np.eye(matrices.shape[-1])[self.long_run.grade(loans)]
            for regime in self.regimes.chains.regimes(draw, normals):
                held = held @ matrices[draw, regime]
                yield shifted(held[:, :, -1], shift)

        return hazards_along(cumulative())

    @property
    def unconditional(self) -> "MigrationLaw":
        return replace(self, regimes=self.regimes.stationary(self.steps))

    def period_rates(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        for regime in self.regimes.chains.regimes(draw, normals):
            yield self.regimes.matrices[draw, regime, :, -1][:, self.long_run.grade(loans)]

    def _shift(self, loans: Loans) -> Array:
        """Return the shift along paths, as draws by loans."""
        return np.broadcast_to(self.long_run.calibrate(loans).offset, (len(self.draws), len(loans)))

    def _along(self, loans: Loans, size: int, first: int = 0) -> tuple[Array, Iterator[Array]]:
        """Return the probabilities of about `size` paths given each draw, and the loans' shifted C along them."""
        weights, regimes = self.regimes.chains.paths(paths_for(self.steps, size))
        shift = self._shift(loans)[:, None]
        return weights, (shifted(pds, shift) for pds in self.regimes.along(regimes, self.long_run.grade(loans), first))

    @property
    def work(self) -> int:
        return int(min(len(self.draws) * 2**self.steps, paths_for(self.steps, CURVE_PATHS))) * self.steps

    def rates(self, loans: Loans) -> DiscreteRates:
        weights, cumulative = self._along(loans, CURVE_PATHS)
        rates = np.stack([rate.reshape(weights.size, -1) for rate in hazards_along(cumulative)], axis=1)
        return DiscreteRates((self.draws.weights[:, None] * weights).reshape(-1, 1, 1), rates)

    def hazards(self, loans: Loans) -> Array:
        if not self.long_run.gap(loans).any():
            return hazards_of_cumulative(
                (self.draws.weights @ self.regimes.cumulative())[:, self.long_run.grade(loans)]
            )
        weights, cumulative = self._along(loans, CURVE_PATHS)
        overall = self.draws.weights[:, None] * weights
        return hazards_of_cumulative(np.array([np.tensordot(overall, pds, 2) for pds in cumulative]))

    def hazards_by_draw(self, loans: Loans, draws: Array) -> Array:
        return self.long_run.hazards_of(self.regimes.cumulative(), loans, draws)

    def features(self, loans: Loans) -> Array:
        return self.long_run.features(self.draws.weights @ self.regimes.cumulative()[-1], loans)

    @property
    def states_work(self) -> int:
        return self.work

    def states(self, loans: Loans, loss_on_default: Array, size: int) -> States:
        weights, cumulative = self._along(loans, size, first=self.steps - 1)
        return self.regimes.chains.as_states(weights, next(cumulative))


@dataclass(frozen=True, kw_only=True)
class MatchedLongRun(LongRun):
    """The long run of `MatchedLaw`. `moments` gives its two arrays from the stationary start, over any periods."""

    moments: Callable[[int], tuple[Array, Array]]

    def _matched(self, loans: Loans, pd: Array, draws: Array | slice) -> Calibrated:
        mean, variance = map(np.nan_to_num, self.moments(loans.pd_periods))
        return Calibrated(self.regressors.matrix(loans.rows), ndtri(pd), np.sqrt(1 + variance), -mean)


@dataclass(frozen=True, kw_only=True)
class MatchedLaw(ProbitLaw):
    """The Vasicek model that matches a `MigrationLaw` over its whole horizon, which counts as one step.

    `mean` and `variance` are those of each grade's probit, as draws by grades.
    """

    mean: Array
    variance: Array

    def probits(self, loans: Loans) -> Probits:
        grade = self.regressors.level(loans.rows)
        # Grades without a match are refused where they are read, so any finite value will do for them.
        mean, loading = np.nan_to_num(self.mean), np.nan_to_num(np.sqrt(self.variance))
        calibrated = self.long_run.calibrate(loans)._replace(exog=np.eye(mean.shape[1])[grade])
        return Probits.of(self.factor, calibrated, grade, mean, np.ones_like(mean), loading)
