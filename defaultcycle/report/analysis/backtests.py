"""The report's backtests: which windows they cover, and the fits that they share."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from defaultcycle.validation.backtesting import Backtest, run_windows
from defaultcycle.validation.windows import Window, targets

#: With fewer one-period forecasts, the best score is mostly luck.
FEWEST_FORECASTS = 8
#: A one-period backtest covers the later half of the sample, up to so many periods, since each takes a fit.
_MOST_FORECASTS = 40
#: The first window of several periods is fitted on a third of the history, and on at least so many years.
_FEWEST_FITTED_YEARS = 5
#: Such windows must span so many years. Fewer have hardly ever met a downturn.
FEWEST_YEARS = 5
#: They are thinned out evenly to at most so many, and to a third of their length apart.
#: Windows that overlap add little, and each takes a fit.
_MOST_WINDOWS = 24
#: The ends of a backtest's central interval.
_INTERVAL = (0.025, 0.975)


@dataclass
class Backtester:
    """Runs the backtests of one model's `results`, which share the fits on their windows."""

    results: Any
    _refits: dict[int, Any] = field(default_factory=dict)

    def run(self, periods: pandas.Index, level: float = 0.99, delay: int = 0, **options: Any) -> Backtest:
        """Forecast from each of the `periods`. The `options` are those of `Window`; by default no estimation error."""
        levels, options = np.array([*_INTERVAL, level]), {"uncertainty": False, "seed": 0} | options
        window = Window(self.results.model, self.results.estimate, delay, levels, refits=self._refits, **options)
        return run_windows(window, periods)

    @cached_property
    def one_period(self) -> Backtest:
        """The backtest of one period ahead, at the estimates."""
        return self.run(self.later_half())

    def later_half(self, most: int = _MOST_FORECASTS) -> pandas.Index:
        """Return the periods of the one-period backtest."""
        periods = targets(self.results.model)
        return periods[-min(len(periods) // 2, most) :]


def windows_of(model: Any, steps: int, year: int) -> pandas.Index | None:
    """Return the first periods of the windows of so many `steps`, or None if the history holds too few."""
    periods, whole = targets(model, steps), targets(model)
    if steps == 1 == year:
        count = min(len(whole) // 2, _MOST_FORECASTS)
        return whole[-count:] if count >= FEWEST_FORECASTS else None
    first = max(len(whole) // 3, _FEWEST_FITTED_YEARS * year)
    periods = periods[periods.isin(whole[first:])]
    if len(periods) <= (FEWEST_YEARS - 1) * year:
        return None
    return periods[:: -max(int(np.ceil(len(periods) / _MOST_WINDOWS)), steps // 3)][::-1]
