"""The law of a user's own paths of default probabilities, and its long run. The method is ours.

A loan with its own PD has the paths' probits plus a shift. There is no sample, so the paths' spread within a period
stands for the cycle's: each period's paths are moved on the probit scale until their mean is the long-run PD, and these
take the place of the sample's periods in equation (2) of ``long_run.py``. So paths that were drawn from the long run
return the own PDs. With one path, the shift is the gap between the probits of the own PD and of the long-run PD.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.sampling.tail import pick
from defaultcycle.outlook.draws import DrawAxis
from defaultcycle.outlook.law import Part, Paths, average_over_paths, checked_steps, cumulative_along
from defaultcycle.outlook.loans import Loans, Regressors, per_period
from defaultcycle.outlook.long_run import Calibrated, LongRun, shifts_by_knots
from defaultcycle.outlook.processes.bernoulli import BernoulliLaw
from defaultcycle.outlook.rate_laws import DiscreteRates
from defaultcycle.outlook.reduction.states import States
from defaultcycle.outlook.shifts import PROBIT_SCALE, PDStates
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, argument, listing, scalar

#: Weights may miss a sum of 1 by rounding, as three of 0.33333333 do.
_ROUNDING = 1e-7
#: Arrays of paths by groups are cut into blocks of about this many numbers.
_BLOCK = 2**21
#: Long-run states whose probits round to the same multiple of this are merged, which moves a mean PD by about 1e-7.
_MERGED_WITHIN = 0.001


def read_weights(weights: Any, names: list[Any], what: str) -> Array:
    """The probabilities of some named parts: in their order or, from a dict or a labelled Series, by name."""
    if isinstance(weights, pandas.Series) and isinstance(weights.index, pandas.RangeIndex):
        weights = weights.to_numpy()
    if isinstance(weights, Mapping | pandas.Series):
        by_name = dict(weights.items())
        if set(by_name) != set(names):
            raise DataError(f"The weights are for {listing(by_name)}, but the {what} are {listing(names)}.")
        weights = [by_name[name] for name in names]
    probabilities = argument("A weight", weights).fractions()
    if probabilities.shape != (len(names),):
        raise DataError(f"There are {len(names)} {what} but {probabilities.size} weights; give one weight to each.")
    if abs(probabilities.sum() - 1) > _ROUNDING:
        raise DataError(f"The weights add up to {probabilities.sum():.10g}, not 1; they are probabilities.")
    return np.asarray(probabilities / probabilities.sum())


def _in_time_order(table: pandas.DataFrame) -> pandas.DataFrame:
    periods = calendar.as_periods(table.index)
    table = table if periods is None else table.set_axis(periods)
    if calendar.ordinals(table.index) is not None:
        table = table.sort_index()
        calendar.check_consecutive(table.index, "rates")
    return table


@dataclass(frozen=True, kw_only=True)
class PathsLongRun(LongRun):
    """The long-run PD `pd` of some paths, whose `weights` and `table` are those of `GivenPaths`."""

    weights: Array
    table: Array
    pd: float
    #: Whether the user gave it. If not, it is a mean of the paths.
    given: bool

    @cached_property
    def _states(self) -> PDStates:
        """The states of the module's header, for one loan and as one period."""
        if not 0 < self.pd < 1:
            raise DataError(f"pd= needs a long_run strictly between 0 and 1, but it is {self.pd:g}; pass one.")
        # No shift moves a rate of 0 or 1. A period with too many of those counts as one without any spread.
        movable = ((self.table == 1) @ self.weights < self.pd) & ((self.table > 0) @ self.weights > self.pd)
        probits = ndtri(np.where(movable[:, None], self.table, self.pd))
        by_period = PDStates(self.weights[None], probits.T[None])
        probits = (probits + PROBIT_SCALE.shift_to(by_period, np.full(len(probits), self.pd))[:, None]).ravel()
        weights = np.tile(self.weights / len(self.table), len(self.table))
        probits, weights = probits[weights > 0], weights[weights > 0]
        cell = pandas.factorize(np.rint(probits / _MERGED_WITHIN))[0]
        merged = np.bincount(cell, weights)
        return PDStates(merged[None], (np.bincount(cell, weights * probits) / merged)[None, :, None])

    def _matched(self, loans: Loans, pd: Array, draws: Array | slice) -> Calibrated:
        return Calibrated(self.regressors.matrix(loans.rows), shifts_by_knots(self._shifts, loans, pd))

    def _shifts(self, loans: Loans, pd: Array) -> Array:
        return PROBIT_SCALE.shift_to(self._states, per_period(pd, loans.pd_periods))

    def _reached(self, loans: Loans, pd: Array) -> Array:
        return np.asarray(1 - (1 - PROBIT_SCALE.mean(self._states, self._shifts(loans, pd))) ** loans.pd_periods)

    def rate_states(self, loans: Loans) -> tuple[Array, Array]:
        return PROBIT_SCALE.rates(self._states, self.calibrate(loans).shift)

    def stationary_hazards(self, loans: Loans, draws: Array, steps: int) -> Array:
        return np.full((len(draws), 1, len(loans)), self.pd)


@dataclass(frozen=True, kw_only=True)
class GivenPaths(BernoulliLaw):
    """Path p has probability `weights[p]`, and the PD given survival `table[t, p]` at step t."""

    weights: Array
    table: Array
    long_run: PathsLongRun

    @classmethod
    def read(cls, rates: Any, weights: Any, long_run: Any) -> "GivenPaths":
        if not isinstance(rates, pandas.Series | pandas.DataFrame):
            raise DataError(
                f"rates must be a Series by period, or a DataFrame with a column a path, not {type(rates).__name__}."
            )
        frame = rates.to_frame(rates.name or "rates") if isinstance(rates, pandas.Series) else rates
        if frame.empty:
            raise DataError("rates is empty: it needs a row for each period, and a column for each path.")
        checked_steps(len(frame), "The number of rows of rates")
        frame = _in_time_order(frame)
        table = frame.to_numpy()
        if table.dtype.kind != "f" or not np.all((table >= 0) & (table <= 1)):
            table = np.column_stack([Column(str(n), c.to_numpy(), frame.index).fractions() for n, c in frame.items()])
        probabilities = np.full(table.shape[1], 1 / table.shape[1])
        if weights is not None:
            probabilities = read_weights(weights, list(frame.columns), "paths")
        table = table.astype(float)
        pd = np.mean(table @ probabilities) if long_run is None else scalar("long_run", long_run).fractions()
        its_long_run = PathsLongRun(
            regressors=Regressors(),
            draws=DrawAxis.known(),
            weights=probabilities,
            table=table,
            pd=float(pd),
            given=long_run is not None,
        )
        return cls(name="given paths", periods=frame.index, long_run=its_long_run, weights=probabilities, table=table)

    @property
    def mean_rate(self) -> float:
        """The mean over the paths and the periods."""
        return float(np.mean(self.table @ self.weights))

    def with_long_run(self, pd: float) -> "GivenPaths":
        """Return the same paths with another long-run PD."""
        return replace(self, long_run=replace(self.long_run, pd=pd))

    @property
    def shocks(self) -> int:
        return 1

    def simulate(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        return self._rates(self._shift(loans), pick(self.weights, ndtr(normals[0])))

    @property
    def is_sampled(self) -> bool:
        return False

    def sample(self, loans: Loans, loss_on_default: Array, size: int) -> Paths:
        """Return every path, by the normal variable in the middle of its probability."""
        weights = self.weights[self.weights > 0]
        return Paths(weights, np.zeros(len(weights), dtype=np.int64), ndtri(np.cumsum(weights) - weights / 2)[None])

    def _shift(self, loans: Loans) -> Array:
        return self.long_run.calibrate(loans).shift

    def _rates(self, shift: Array, paths: Array | slice = slice(None)) -> Iterator[Array]:
        """Yield the rates step by step, as paths by groups."""
        for rates in self.table[:, paths, None]:
            yield np.where(shift == 0, rates, ndtr(ndtri(rates) + shift))

    @property
    def work(self) -> int:
        return int(self.table.size)

    @property
    def states_work(self) -> int:
        return self.work

    def rates(self, loans: Loans) -> DiscreteRates:
        return DiscreteRates(self.weights[:, None, None], np.stack(list(self._rates(self._shift(loans))), axis=1))

    def hazards(self, loans: Loans) -> Array:
        blocks = np.array_split(self._shift(loans), min(len(loans), 1 + len(loans) * len(self.weights) // _BLOCK))
        return np.hstack([average_over_paths(self.weights, self._rates(shift)).hazards for shift in blocks])

    def features(self, loans: Loans) -> Array:
        return self._shift(loans)[None]

    def states(self, loans: Loans, loss_on_default: Array, size: int) -> States:
        return States(self.weights, cumulative_along(self._rates(self._shift(loans))), sampled=False)


def sharing_a_long_run(parts: Sequence[Part]) -> list[Part]:
    """Give one long run to all the paths among some `parts` that were given none.

    It is the weighted mean of those that were given or, if none was, of all the paths' rates.
    """
    paths = [(part.law, part.weight) for part in parts if isinstance(part.law, GivenPaths) and part.weight > 0]
    given = [(law.long_run.pd, weight) for law, weight in paths if law.long_run.given]
    if not paths:
        return list(parts)
    values, weights = np.transpose(given or [(law.mean_rate, weight) for law, weight in paths])
    shared = float(np.average(values, weights=weights))
    return [
        replace(part, law=part.law.with_long_run(shared))
        if isinstance(part.law, GivenPaths) and not part.law.long_run.given
        else part
        for part in parts
    ]
