"""What drives `ProbitAR`'s probit besides its own past: the calendar, and the macro impact V.

The regressors X of HV (17) are split in two. Those that the calendar fixes, such as seasons or a trend, are known in
every period. The others make the macro impact V, which is random until its regressors are known.

The paper takes V as serially independent, HV (4). Macro series are not, so the options for real histories let it follow

    V[t] - mu_V = phi (V[t - 1] - mu_V) + sqrt(1 - phi^2) sigma_V w[t],    w[t] standard normal,                 (1)

where mu_V, sigma_V and the autocorrelation phi are those of the fitted sample. That extension is ours.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.probit_ar.series import ProbitSeries
from defaultcycle.models.scenarios.calendar_variables import calendar_rule
from defaultcycle.models.scenarios.future import Future
from defaultcycle.tables import periods as calendar

#: Periods that are not dated by year, half-year, quarter or month count as quarters.
_UNDATED_YEAR = 4


def periods_a_year(sample: Sample) -> int:
    """Return how many of the fitted sample's periods make a year."""
    return calendar.per_year(sample.reference.periods) or _UNDATED_YEAR


def season_names(sample: Sample) -> list[str]:
    """Name the seasons after the first, as statsmodels' AutoReg does. Refuse a sample that has no seasons."""
    year = calendar.per_year(sample.periods)
    if year is None or year == 1:
        raise DataError(
            "seasonal=True needs half-years, quarters or months, but the data is "
            f"{calendar.frequency_name(sample.periods)}. Index it by such periods, or write the seasons in the formula."
        )
    return [f"s({season},{year})" for season in range(2, year + 1)]


def season_dummies(periods: pandas.Index, seasons: int) -> Array:
    """Return for each period a dummy for each of the `seasons` after the year's first."""
    return np.eye(seasons + 1)[calendar.clock(periods) % (seasons + 1), 1:]


@dataclass(frozen=True, eq=False)
class Drivers:
    """The regressors of a `series`, whose rows are those of the `sample`."""

    sample: Sample
    series: ProbitSeries

    def future(self, periods: pandas.Index, scenario: object = None) -> Future:
        """Return the regressors that drive some periods: from the sample, then from the scenario, else NaN."""
        future = Future.of(self.sample, periods, scenario, pandas.DataFrame(index=[0]), self.series.delay)
        seasons = season_dummies(periods, self.series.seasons)[:, None]
        return replace(future, exog=np.concatenate([future.exog, seasons], axis=2))

    @cached_property
    def by_calendar(self) -> Array:
        """Whether the calendar fixes each regressor. Those are the ones that are known long after the stored rows."""
        sample, series = self.sample, self.series
        if not any(calendar_rule(sample, name) for name in sample.design.variables):
            return np.asarray(np.arange(len(series.constant)) >= len(series.constant) - series.seasons)
        far = calendar.at_ordinals(calendar.clock(sample.time).max(keepdims=True) + len(sample.time), sample.periods)
        return np.asarray(np.isfinite(self.future(far).exog[0, 0]) & ~series.constant)

    def macro_part(self, gamma: Array) -> Array:
        """Return coefficients with zeros for the calendar's regressors. They give alpha + V."""
        return np.where(self.by_calendar, 0, gamma)

    @property
    def has_macro(self) -> bool:
        """Whether there is a V."""
        return not np.all(self.by_calendar | self.series.constant)

    def macro_effects(self, params: Array) -> Array:
        """Return alpha + V in each period that it drives. It is NaN where the period is excluded."""
        series, gamma = self.series, self.series.split(params).gamma
        return np.where(series.used[series.delay :], series.exog @ self.macro_part(gamma), np.nan)

    def macro_persistence(self, gamma: Array) -> Array:
        """Estimate phi for each row of `gamma`, by Yule-Walker. An excluded period adds to no autocovariance."""
        series, macro = self.series, self.macro_part(gamma) * ~self.series.constant
        centred = (series.exog - series.long_run_exog.mean(axis=0)) * series.used[series.delay :, None]
        lagged = np.sum(macro @ (centred[1:].T @ centred[:-1]) * macro, axis=-1)
        variance = np.sum(macro @ (centred.T @ centred) * macro, axis=-1)
        return np.asarray(lagged / np.where(variance > 0, variance, 1))
