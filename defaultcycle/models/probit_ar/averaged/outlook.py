"""The averaged equations' future: as drawn for a year, and tempered after it. The method is ours.

Momentum puts a root next to 1, so many draws are explosive. They are what a turning point looks like, and the first
year needs them. But no default rate explodes for decades, and today's variance says little about a later year's. So
from the second year on, in each draw,

- the inverse roots shrink in proportion, until the largest is at most `_LARGEST_ROOT` a quarter;
- the equation points at the sample's mean probit: y - mean follows the lags, plus the regressors' effect less its mean;
- the shocks' variance returns geometrically to that of the whole sample.

The first year is therefore the same in outlooks of any length.
"""

from dataclasses import dataclass, replace

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.models.probit_ar.averaged.likelihood import AveragedLikelihood
from defaultcycle.models.probit_ar.drivers import periods_a_year
from defaultcycle.models.probit_ar.outlook import FittedProbits
from defaultcycle.models.probit_ar.persistent import Dynamics, PersistentProbits
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.numerics.autoregression import with_roots_within
from defaultcycle.outlook.processes.factor import Start

#: A departure from the mean then halves in under six years, about the time between the peaks of a credit cycle.
_LARGEST_ROOT = 0.97
#: What is left after a quarter of a variance's departure from the sample's. It is the lowest discount's memory.
_VARIANCE_MEMORY = 0.8
_QUARTERS_A_YEAR = 4


@dataclass(frozen=True, eq=False)
class AveragedProbits(PersistentProbits):
    """`PersistentProbits` for draws that have all the lags of the highest order."""

    likelihood: AveragedLikelihood

    @property
    def order(self) -> int:
        return self.likelihood.recursion.series.order

    def _start_cov(self, start: Start) -> Array:
        """The probits are observed, so the start needs no normal variables."""
        return np.zeros((len(start.mean), 0, 0))

    def _as_after(self, draws: Draws, origin: Array, fitted: FittedProbits) -> Draws:
        """Each draw's variance is scaled from today's to that which followed its period."""
        assert isinstance(fitted, AveragedProbits)
        then = fitted.likelihood.relative_variances[np.cumsum(fitted.likelihood.series.explained)[origin]]
        variance = draws.params[:, -1] * then / self.likelihood.relative_variances[-1]
        return replace(draws, params=np.column_stack([draws.params[:, :-1], variance]))

    def _dynamics(self, params: Array, exog: Array, before: Array, fitted: FittedProbits) -> Dynamics:
        drawn, year = super()._dynamics(params, exog, before, fitted), periods_a_year(self.drivers.sample)
        if len(exog) <= year:
            return drawn
        series, quarters = self.likelihood.recursion.series, _QUARTERS_A_YEAR / year
        later_ar = with_roots_within(drawn.ar, _LARGEST_ROOT**quarters)
        mean_effect = series.macro_impact(series.split(params).gamma).mean
        to_mean = series.y[series.used].mean() * (1 - later_ar.sum(axis=1)) - mean_effect
        later_steps = np.maximum(np.arange(len(exog)) + 1 - year, 0)
        left = _VARIANCE_MEMORY ** (quarters * later_steps)
        return drawn._replace(
            later_ar=later_ar,
            first_year=year,
            drive=drawn.drive + to_mean[:, None] * (later_steps > 0),
            shock_sd=np.sqrt(left * drawn.shock_sd**2 + (1 - left) * self.likelihood.recursion.mean_square),
        )
