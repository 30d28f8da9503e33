"""The long run: where PDs revert after an outlook, and from where a loan's own PD is measured.

A loan's long-run PD is the average, over the periods t of the fitted sample, of the PD that it would have had in each.
Supervisors define it so: Commission Delegated Regulation (EU) 2022/439, Article 46. With g the model's scale, which is
the probit or the log, and h[t] the loan's g(PD) in period t, which may be uncertain given the data,

    long-run PD = mean over t of E g^-1(h[t]).                                                                   (1)

A loan that has its own long-run PD moves like the sample's typical loan, but for the one *shift* s that solves

    own PD = mean over t of E g^-1(h[t] + s).                                                                    (2)

That is the calibration step. An own PD over several periods is first turned into a constant one for a period.
`SampleLongRun` computes (1) and (2) at the estimates, so they depend on no seed and need no stationarity.

Without memory and macro regressors every period is alike, and the model's stationary law takes the sample's place. So
it does with ``conditional=False``, and where there is no sample. The modules of ``processes/`` have those laws.

The long run's own sampling error enters only a provision's interval. The method is ours. Each draw of the parameters
takes its own stationary PD, held within the range of the sample's PDs, or one of those if it has no stationary law.
That leaves out two errors. The draws take the macro regressors' mean as known. And a persistent sample may have seen
only part of the cycle, so that its range is off too: by the standard error of its mean, times its autocorrelation. Each
draw is moved by a normal variable with the larger of the two. Then all are scaled so that their mean is (1).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas
from scipy.interpolate import CubicSpline

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, ExtrapolationWarning, warn
from defaultcycle.numerics.autoregression import error_of_mean, persistence
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.sampling.quasi_random import even_draws, golden_points
from defaultcycle.outlook.draws import DrawAxis
from defaultcycle.outlook.loans import Loans, Regressors, knots_over, per_period
from defaultcycle.outlook.shifts import PDStates, Scale

#: The most long-run PDs, draws times groups, that are averaged. With more groups, fewer draws stand for all.
_MOST_AVERAGED = 2**24
#: However many groups there are, so many draws are kept, lest their average depend on a handful.
_FEWEST_DRAWS = 64
#: The most past PDs, states times groups, that are held at once. With ten regressors behind each, so many take 80 MB.
_MOST_HELD = 2**20
#: Shifts at neighbouring knots differ by under 1. A larger step is a PD out of reach, across which no spline holds.
_LARGEST_SHIFT_STEP = 2.0

#: So many of the lowest own PDs, and of the highest, are checked for being within reach.
_CHECKED = 32
#: An own PD that is missed by more than this share is reported.
_LARGEST_MISS = 0.01

ALL_DRAWS = slice(None)


class Calibrated(NamedTuple):
    """How some loans enter a law. In draw j, a loan's g(PD) is the model's at the regressors `exog`, plus

        shift[k] stretch[j] + offset[j].

    Loans that have the model's PDs have their own regressors, and nothing is added. Only a stationary law has a
    `stretch` or an `offset`, by which it keeps an own PD in every draw. Each law says what further axes those have.
    """

    #: Has the shape (steps, groups, terms). A first axis of length 1 stands for every step.
    exog: Array
    shift: Array
    stretch: Array | float = 1.0
    offset: Array | float = 0.0


@dataclass(frozen=True, kw_only=True)
class LongRun:
    """What a law knows of the long run. This base class is for a law that has none, and refuses to make one up."""

    regressors: Regressors
    draws: DrawAxis

    #: Whether a loan's rating moves, so that even its long-run hazard changes with its age.
    migrates: ClassVar[bool] = False

    def calibrate(self, loans: Loans, draws: Array | slice = ALL_DRAWS) -> Calibrated:
        """Turn the loans' own PDs, if they have any, into shifts. A costly `offset` is made only for these `draws`."""
        if loans.pd is None:
            return Calibrated(self.regressors.matrix(loans.rows), np.zeros(len(loans)))
        return self._matched(loans, loans.pd, draws)

    def hazards(self, loans: Loans, steps: int) -> Array:
        """Return the long-run PD for one period, in an array that broadcasts to (steps, groups)."""
        if loans.pd is not None and not self.migrates:
            return per_period(loans.pd, loans.pd_periods)[None]
        if self.regressors.age_column is None:
            return self._model_hazards(loans, steps)
        rows, position = self.regressors.aged(loans.rows, steps)
        return np.asarray(self._model_hazards(Loans(rows), 1)[0, position])

    def hazards_by_draw(self, loans: Loans, draws: Array, steps: int, next_pds: Array) -> Array:
        """Return `hazards` with their sampling error, in an array that broadcasts to (draws, steps, groups).

        `draws` are the positions of equally likely draws, and `next_pds` is each one's PD at the outlook's first step.
        """
        if loans.pd is not None and not self.migrates:
            return self.hazards(loans, steps)[None]
        if self.regressors.age_column is None:
            return self._sampled_hazards(loans, draws, steps, next_pds)
        now = replace(loans, rows=self.regressors.aged(loans.rows, 1)[0])
        by_age = self.hazards(loans, steps)  # Every draw takes its shape from the estimates.
        shape = by_age / np.maximum(by_age[0], np.finfo(float).tiny)
        return np.asarray(np.minimum(self._sampled_hazards(now, draws, 1, next_pds) * shape, 1))

    def stationary_hazards(self, loans: Loans, draws: Array, steps: int) -> Array:
        """Return each draw's stationary PD at the mean regressors, with shape (draws, 1, groups); NaN if it has none.

        If loans migrate, the shape is (draws, steps, groups), with a PD for each age.
        """
        raise DataError("The outlook has no long-run PD to revert to. Let it cover the longest maturity.")

    def rate_states(self, loans: Loans) -> tuple[Array, Array] | None:
        """Return the law of a period's default rate in the long run, as `Scale.rates` does, if it has a short cut."""
        return None

    def warn_of_unreachable(self, loans: Loans) -> None:
        """Warn if the shift of one of the lowest or the highest own PDs does not give that PD in the long run."""
        if loans.pd is None or not (moving := np.flatnonzero((loans.pd > 0) & ~loans.in_default)).size:
            return
        if len(moving) > 2 * _CHECKED:
            order = np.argpartition(loans.pd[moving], [_CHECKED, -_CHECKED])
            moving = moving[np.append(order[:_CHECKED], order[-_CHECKED:])]
        pd = loans.pd[moving]
        reached = self._reached(loans.take(moving), pd)
        worst = int(np.argmax(np.abs(reached / pd - 1)))
        if abs(reached[worst] / pd[worst] - 1) > _LARGEST_MISS:
            message = (
                f"The own PD of {pd[worst]:.4g} in row {loans.rows.index[moving[worst]]} cannot be reached: in some of "
                f"the cycle's states no such loan defaults, or all do. Its long-run PD stops at {reached[worst]:.4g}."
            )
            warn(ExtrapolationWarning(message, quantity="pd", limit=float(reached[worst])))

    def _reached(self, loans: Loans, pd: Array) -> Array:
        """Return the long-run PDs, over the loans' `pd_periods`, that calibration to `pd` gives them."""
        return pd

    def _matched(self, loans: Loans, pd: Array, draws: Array | slice) -> Calibrated:
        """Do the work of `calibrate` for loans whose own PDs are `pd`."""
        raise DataError("The process is not stationary, so it has no long-run law to which pd= could refer.")

    def _model_hazards(self, loans: Loans, steps: int) -> Array:
        """Return the mean of `stationary_hazards` over the draws."""
        draws = np.flatnonzero(self.draws.weights)
        weights = self.draws.weights[draws]
        hazards_a_draw = len(loans) * (steps if self.migrates else 1)
        affordable = max(_MOST_AVERAGED // hazards_a_draw, _FEWEST_DRAWS)
        if len(draws) > affordable:
            draws = draws[even_draws(weights, affordable)]
            weights = np.full(affordable, 1 / affordable)
        return np.asarray(np.tensordot(weights, self.stationary_hazards(loans, draws, steps), 1))

    def _sampled_hazards(self, loans: Loans, draws: Array, steps: int, next_pds: Array) -> Array:
        """Do the work of `hazards_by_draw` for loans whose long run is not given."""
        return self.stationary_hazards(loans, draws, steps)


class Past(ABC):
    """What a fit says of its sample's periods, at the estimates."""

    scale: ClassVar[Scale]

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of states, periods times nodes."""

    @abstractmethod
    def states(self, regressors: Regressors, rows: pandas.DataFrame, exog: Array) -> PDStates:
        """Return the h[t] of (1) for `rows` whose past regressors are `exog`, with shape (periods, rows, terms)."""

    def typical_states(self, regressors: Regressors, rows: pandas.DataFrame) -> PDStates:
        """Return the h[t] of (2), which are those of the loan that stands in for each row."""
        return self.states(regressors, rows, regressors.reference(rows) + regressors.past_change(rows))

    def typical_loan(self, regressors: Regressors, rows: pandas.DataFrame, draws: Array | slice) -> Calibrated:
        """Return how that loan enters the law, before its shift."""
        return Calibrated(regressors.reference(rows) + regressors.change(rows), np.zeros(len(rows)))

    def shift_to(self, states: PDStates, pd: Array) -> Array:
        """Solve (2) for loans whose `typical_states` and own PDs for one period these are."""
        return self.scale.shift_to(states, pd)

    def macro_error(self, regressors: Regressors, rows: pandas.DataFrame) -> Array | float:
        """Return the standard error, on the model's scale, that the macro regressors' sample mean leaves in (1)."""
        exog = regressors.past_matrix(rows)
        at_mean = self.states(regressors, rows, exog.mean(axis=0, keepdims=True))
        with np.errstate(invalid="ignore"):
            effect = np.nan_to_num(self.states(regressors, rows, exog).centre - at_mean.centre)
        return error_of_mean(effect.mean(axis=1))


@dataclass(frozen=True, kw_only=True)
class SampleLongRun(LongRun):
    """The long run (1) of a sample's `past`. The draws' `stationary` laws give it a sampling error."""

    past: Past
    stationary: LongRun
    #: Whether anything but a new shock moves a loan that has its own PD. If not, the stationary law keeps that PD.
    moves_own_pds: bool

    def _blocks(self, count: int) -> Iterator[slice]:
        size = max(_MOST_HELD // self.past.size, 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def _states(self, rows: pandas.DataFrame) -> PDStates:
        return self.past.states(self.regressors, rows, self.regressors.past_matrix(rows))

    def _model_hazards(self, loans: Loans, steps: int) -> Array:
        """Compute (1)."""
        means = [self.past.scale.mean(self._states(loans.rows.iloc[block])) for block in self._blocks(len(loans))]
        return np.concatenate(means)[None]

    def _matched(self, loans: Loans, pd: Array, draws: Array | slice) -> Calibrated:
        if not self.moves_own_pds:
            return self.stationary.calibrate(loans, draws)
        typical = self.past.typical_loan(self.regressors, loans.rows, draws)
        return typical._replace(shift=shifts_by_knots(self._shifts, loans, pd))

    def rate_states(self, loans: Loans) -> tuple[Array, Array] | None:
        if loans.pd is None:
            return self.past.scale.rates(self._states(loans.rows))
        if not self.moves_own_pds:
            return self.stationary.rate_states(loans)
        return self.past.scale.rates(
            self.past.typical_states(self.regressors, loans.rows), self._shifts(loans, loans.pd)
        )

    def _shifts(self, loans: Loans, pd: Array) -> Array:
        """Solve (2)."""
        goal, shifts = per_period(pd, loans.pd_periods), np.empty(len(pd))
        for block in self._blocks(len(loans)):
            states = self.past.typical_states(self.regressors, loans.rows.iloc[block])
            shifts[block] = self.past.shift_to(states, goal[block])
        return shifts

    def _reached(self, loans: Loans, pd: Array) -> Array:
        if not self.moves_own_pds:
            return pd
        states = self.past.typical_states(self.regressors, loans.rows)
        return np.asarray(1 - (1 - self.past.scale.mean(states, self._shifts(loans, pd))) ** loans.pd_periods)

    def stationary_hazards(self, loans: Loans, draws: Array, steps: int) -> Array:
        return self.stationary.stationary_hazards(loans, draws, steps)

    def _sampled_hazards(self, loans: Loans, draws: Array, steps: int, next_pds: Array) -> Array:
        """Follow the last paragraph of this module's header."""
        scale, states = self.past.scale, self._states(loans.rows)
        by_period = scale.by_period(states)
        stationary = self.stationary_hazards(loans, draws, steps)[:, 0]
        # The sample's PDs are known only as well as the next one is, which for a thin grade is not well.
        level = np.divide(next_pds, next_pds.mean(axis=0), out=np.ones(next_pds.shape), where=next_pds.any(axis=0))
        held = np.clip(stationary, level * by_period.min(axis=0), level * by_period.max(axis=0))
        one_of_the_past = by_period[np.arange(len(draws)) * len(by_period) // len(draws)]
        pds = np.where(np.isnan(stationary), one_of_the_past, held)

        on_scale = scale.of(by_period)
        of_range = error_of_mean(on_scale) * persistence(on_scale)
        error = np.maximum(self.past.macro_error(self.regressors, loans.rows), of_range)
        pds = scale.pds(scale.of(pds) + ndtri(golden_points(len(draws)))[:, None] * error, 0.0)
        to_long_run = scale.mean(states) / np.maximum(pds.mean(axis=0), np.finfo(float).tiny)
        return np.asarray(np.minimum(pds * to_long_run, 1)[:, None])


def shifts_by_knots(solve: Callable[[Loans, Array], Array], loans: Loans, pd: Array) -> Array:
    """Return the shifts that `solve` gives for loans and their own PDs, interpolated if that takes less work.

    Within a covariate pattern the shift is a smooth function of the own PD's probit.
    """
    probits = ndtri(pd)
    knots = knots_over(probits.min(), probits.max())
    pattern, example = loans.patterns() if len(loans) > len(knots) else (np.arange(len(loans)),) * 2
    if len(example) * len(knots) >= len(loans):
        return solve(loans, pd)
    knot_pds = np.tile(ndtr(knots), len(example))
    at_knots = replace(loans.take(np.repeat(example, len(knots))), pd=knot_pds)
    table = solve(at_knots, knot_pds).reshape(len(example), len(knots))
    if np.abs(np.diff(table)).max() > _LARGEST_SHIFT_STEP:
        return solve(loans, pd)
    coefficients = CubicSpline(knots, table, axis=1).c  # powers, highest first, by intervals by patterns
    interval = np.searchsorted(knots, probits, side="right") - 1
    return np.asarray(np.polyval(coefficients[:, interval, pattern], probits - knots[interval]))
