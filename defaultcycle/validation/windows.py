"""One window of a backtest: a model refitted on what was known before a period, and its forecast from there.

One period is scored by its exact law. Several are scored by their cumulative rate, whose law `horizon` samples.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, FitWarning, collected
from defaultcycle.models.base.model import Model
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.probit_recession import ProbitRecession
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.probit_shift import finite_probit
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.next_period import count_law, rate_law
from defaultcycle.tables.periods import at_ordinals, clock
from defaultcycle.validation.horizon import Horizon, of_counts, of_rates
from defaultcycle.validation.scores import crps_on_grid, scored, scored_sample

#: The CRPS of one period is a sum over so many cells of its law, which leaves it an error of under 1%.
_CELLS = 64
#: The cells span the law but for this probability at each end.
_BEYOND_CELLS = 1e-4


class WindowResult(NamedTuple):
    """The `rows` that a period adds to the backtest's table, or the `failure` that left none; and what was warned."""

    rows: list[dict[str, Any]]
    failure: str | None
    warnings: list[FitWarning]


@dataclass(frozen=True)
class Window:
    """The settings that all windows share. Calling it with a period's ordinal runs that period's window."""

    model: Model
    #: The estimate whose estimator and restrictions each window uses, if there is one.
    like: Estimate | None
    #: How many periods pass before a recession is dated.
    delay: int
    #: The levels of three quantiles: the interval's lower end, its upper end, and VaR.
    levels: Array
    uncertainty: bool
    seed: int
    steps: int = 1
    #: Whether the cumulative rate is scored, as it must be for several steps.
    cumulative: bool = False
    #: Whether a model that can forecast without the regressors' path is given it all the same.
    true_macro: bool = False
    #: The model's fits so far, by the first period that each leaves out. Backtests of one model can share them.
    refits: dict[int, Any] | None = None

    def __call__(self, target: int) -> WindowResult:
        with collected() as warnings:
            try:
                model = self.model
                rows = self._recession(model, target) if isinstance(model, ProbitRecession) else self._defaults(target)
            except DataError as error:
                return WindowResult([], str(error), warnings)
        return WindowResult(rows, None, warnings)

    def _fit(self, model: Model) -> Any:
        return model.fit() if self.like is None else self.like.again(model)

    def _recession(self, model: ProbitRecession, target: int) -> list[dict[str, Any]]:
        """Forecast the recession from `horizon` periods before, without the flags that were not dated by then."""
        time = clock(model.sample.time)
        origin = target - model.horizon
        known = time <= origin
        last_dated = min(origin - self.delay, target - 1)
        flags = np.where(time <= last_dated, model.likelihood.whole.response.floats(), np.nan)
        past = self._fit(model.as_known(np.flatnonzero(known), flags[known]))
        outcome = model.endog[clock(model.sample.periods) == origin][0]
        return [{"observed": outcome, "probability": past.forecast().iloc[-1]}]

    def _fit_before(self, period: int) -> Any:
        refits = {} if self.refits is None else self.refits
        if period not in refits:
            refits[period] = self._fit(self.model.on_rows(clock(self.model.sample.time) < period))
        return refits[period]

    def _defaults(self, target: int) -> list[dict[str, Any]]:
        """Forecast the period's total number of defaults, each of its default rates, or the cumulative ones."""
        model, sample = self.model, self.model.sample
        ahead = clock(sample.time)[sample.position] - target
        # A model that reads recession flags cannot be fitted on the periods that are not dated yet.
        gap = self.delay if "recession" in sample.options else 0
        past, options = self._fit_before(target - gap), {"uncertainty": self.uncertainty, "seed": self.seed}
        needs_path = self.true_macro if model.forecasts_regressors else self.cumulative
        path = model.true_path((-gap <= ahead) & (ahead < self.steps)) if needs_path else pandas.DataFrame()
        exog = path if any(name in path for name in model.path_columns()) else None
        if self.cumulative:
            return self._score_horizon(
                past.outlook(gap + self.steps, exog, **options, **past.options_along(path)), ahead
            )
        table, observed = model.period_table(ahead == 0)
        outlook = past.outlook(1, exog, **options, **past.options_for(table, gap + 1))
        if model.counted:
            return [self._score_count(outlook, table, observed.sum())]
        return [grade | row for grade, row in zip(self._grades(table), self._score_rates(outlook, table, observed))]

    def _grades(self, table: pandas.DataFrame) -> list[dict[str, Any]]:
        """Return the labels of each row's series, if a period has several."""
        keys = series_keys(self.model)
        return table[keys].to_dict("records") if keys else [{}] * len(table)

    @property
    def _censor(self) -> float:
        return self.model.settings.get("censor") or 0.0

    def _score_horizon(self, outlook: Outlook, ahead: Array) -> list[dict[str, Any]]:
        """Score the cumulative rates of the periods whose rows are 0 to `steps` - 1 `ahead`."""
        tables, responses = zip(*(self.model.period_table(ahead == step) for step in range(self.steps)))
        step = np.repeat(np.arange(self.steps), list(map(len, tables)))
        happened, (part,) = (
            Horizon(pandas.concat(tables, ignore_index=True), step, np.concatenate(responses)),
            outlook.parts,
        )
        if self.model.counted:
            return [scored_sample(*of_counts(part.law, happened, self.seed)[1:], self.levels)]
        grades, found = (
            self._grades(happened.table),
            of_rates(part.law, happened, series_keys(self.model), self._censor),
        )
        return [grades[series.row] | scored_sample(*series[1:], self.levels) for series in found]

    def _score_count(self, outlook: Outlook, table: pandas.DataFrame, total: float) -> dict[str, Any]:
        """Score the `total` number of defaults among the obligors of `table`."""
        law = count_law(outlook, table)
        with np.errstate(divide="ignore"):
            log_score = law.logpmf(total) if hasattr(law, "logpmf") else np.log(law.pmf(total))
        *quantiles, low, high = law.ppf(np.append(self.levels, [_BEYOND_CELLS, 1 - _BEYOND_CELLS]))
        grid = np.unique(np.rint(np.linspace(np.sqrt(low), np.sqrt(high), _CELLS) ** 2))  # finer where counts are low
        scores = {"log_score": log_score, "crps": crps_on_grid(grid, law.cdf(grid), total, whole_numbers=True)}
        return scored(total, law.mean(), np.array(quantiles), law.cdf(total), law.pmf(total), **scores)

    def _score_rates(self, outlook: Outlook, table: pandas.DataFrame, rates: Array) -> list[dict[str, Any]]:
        """Score the default rate of each row of `table`."""
        law, censor = rate_law(outlook, table), self._censor
        uncensored = rates > censor
        cdf = law.tail(np.maximum(rates, censor), upper=False)[0]
        with np.errstate(divide="ignore"):
            log_score = np.log(cdf)
        if uncensored.any():  # The density is not defined at 0, so the highest rate stands in for the censored ones.
            log_density = law.log_density(np.where(uncensored, rates, rates.max()))[0]
            log_score = np.where(uncensored, log_density, log_score)
        quantiles = np.array([law.quantile(level)[0] for level in self.levels]).T  # rows by levels
        grid = _grid_about(quantiles, self.levels)
        cdfs, observed, means = law.tail(grid, upper=False), np.maximum(rates, 0), law.mean()[0]
        # An interval that reaches down to the censoring point covers every censored rate.
        quantiles[:, 0] = np.where(quantiles[:, 0] > censor, quantiles[:, 0], 0)
        rows = []
        for at, y in enumerate(observed):
            scores = {
                "log_score": log_score[at],
                "crps": crps_on_grid(grid[:, at], cdfs[:, at], y, whole_numbers=False),
            }
            rows.append(scored(y, means[at], quantiles[at], cdf[at], cdf[at] * ~uncensored[at], **scores))
        return rows


def _grid_about(quantiles: Array, levels: Array) -> Array:
    """Return cells by rows of rates. They span the probit-normal law whose interval has each row's two ends."""
    low, high = finite_probit(quantiles[:, :2]).T
    scores = np.linspace(-1, 1, _CELLS)[:, None] * ndtri(1 - _BEYOND_CELLS)
    return ndtr((low + high) / 2 + scores * (high - low) / (2 * ndtri(levels[1])))


def series_keys(model: Model) -> list[str]:
    """Return the columns that tell apart the rates of one period, which are scored one by one."""
    sample = model.sample
    if model.counted or len(sample.position) == len(sample.periods):
        return []
    return [key for key in sample.design.keys if key not in model.path_columns()] or sample.design.keys


def targets(model: Model, steps: int = 1) -> pandas.Index:
    """Return the periods from which `steps` can be forecast: the sample has an outcome for each, and excludes none."""
    sample = model.sample
    if isinstance(model, ProbitRecession):
        return at_ordinals(clock(sample.periods[model.likelihood.used]) + model.horizon, sample.periods)
    periods = sample.periods[~sample.excluded_periods].unique()
    return periods[np.isin(clock(periods)[:, None] + np.arange(steps), clock(periods)).all(axis=1)]
