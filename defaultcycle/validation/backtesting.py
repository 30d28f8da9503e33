"""Out-of-sample backtests with an expanding window.

For each period, `windows` refits the model on the data before it and scores the forecast. This module chooses the
periods and sums up their scores. For defaults those are the means of the measures in `scores`, the share of outcomes
within the central prediction interval, the number above VaR, and their tests. For a recession with the forecast
probability p and the outcome y, which is 0 or 1, they are the area under the ROC curve and
the means of

    logarithmic score:    y log(p) + (1 - y) log(1 - p),                                                        (1)
    Brier score:          (y - p)^2.                                                                            (2)
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
from scipy.special import xlogy

from defaultcycle import plots
from defaultcycle._typing import Seed
from defaultcycle.errors import (
    ConditionalForecastWarning,
    DataError,
    FitWarning,
    MissingForecastWarning,
    UnusedInputWarning,
    warn,
)
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.results import Results
from defaultcycle.models.probit_recession import ProbitRecession, auc
from defaultcycle.models.scenarios.calendar_variables import calendar_rule
from defaultcycle.outlook.law import checked_steps
from defaultcycle.parallel import run
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import distinct, listing, scalar, whole_number
from defaultcycle.tables.summary import Block, Summary
from defaultcycle.validation.scores import calibration_tests
from defaultcycle.validation.windows import Window, series_keys, targets

#: The summary's labels, where they are not a score's own name.
_LABELS = {
    "crps": "CRPS",
    "breach_pvalue": "Breaches' p-value",
    "coverage_pvalue": "Coverage's p-value",
    "pit_pvalue": "PITs' p-value",
}


@dataclass(frozen=True, repr=False)
class Backtest:
    """Out-of-sample forecasts, scored.

    Attributes
    ----------
    table : DataFrame
        A row a window, by its first period: ``observed``, ``mean``, ``lower``, ``upper``, ``value_at_risk``, ``pit``,
        ``crps``, ``covered``, ``breach`` and, for one step, ``log_score``. A recession probit has ``observed``,
        ``probability`` and ``log_score``.
    scores : Series
        The number of ``forecasts``; the mean ``log_score`` (higher is better) and ``crps`` (lower is better);
        ``coverage``, ``breaches``, what the model expects of them, and the p-values of their tests and of the PITs'.
        A recession probit has ``brier`` and ``auc``.
    notes : list of str
        Periods that could not be forecast, and anything else to keep in mind.
    """

    table: pandas.DataFrame
    scores: pandas.Series
    notes: list[str]
    #: The note on what the windows' own fits warned of, if any did.
    warnings_note: str | None = None
    #: The settings of the windows.
    window: Window | None = None

    def plot(self, ax: Any = None) -> Any:
        """Draw each window's outcome against the interval and the VaR that were forecast for it.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        matplotlib Figure
        """
        table, window = self.table, self.window
        if "probability" in table or window is None:
            return plots.recession_probability(ax, "Backtest", {"forecast": table["probability"]}, table["observed"])
        keys, (low, high, level) = series_keys(window.model), window.levels
        by_series = {" ".join(map(str, key)): rows for key, rows in table.groupby(keys)} if keys else {"": table}
        if window.cumulative:
            has_rates = "obligors" in window.model.sample.options or table["observed"].max() <= 1
        else:
            has_rates = not window.model.counted
        unit = "default rate" if has_rates else "defaults"
        unit += f" over {window.steps} periods" if window.steps > 1 else ""
        names = f"{100 * (high - low):.10g}% interval", f"{100 * level:.10g}% VaR"
        return plots.track_record(ax, by_series, unit, has_rates, *names)

    def summary(self) -> Summary:
        """Summarise the backtest.

        Returns
        -------
        Summary
            The periods forecast, the scores and the notes.
        """
        facts: list[tuple[str, Any]] = [("Periods", f"{self.table.index[0]} to {self.table.index[-1]}")]
        for name, value in self.scores.items():
            label = _LABELS.get(name, name.replace("_", " ").capitalize())
            facts.append((label, int(value) if name in ("forecasts", "breaches") else value))
        return Summary([Block.facts(facts, f"Backtest: {self.scores.name}")], self.notes)

    def __repr__(self) -> str:
        return str(self.summary())


def _first_target(start: Any, periods: pandas.Index) -> int:
    """Return the ordinal of the first period to forecast: `start`, or else the middle one of the `periods`."""
    numbers = calendar.clock(periods)
    if start is None:
        return int(numbers[len(numbers) // 2])
    first = calendar.ordinal_of("start", start, periods)
    if not numbers[0] < first <= numbers[-1]:
        raise DataError(f"start is {start}, but it must be a period after {periods[0]} and up to {periods[-1]}.")
    return first


def _check_delay(model: Model, delay: int) -> None:
    """Refuse a regressor made of recession flags that would not have been dated yet."""
    sample = model.sample
    if isinstance(model, ProbitRecession):
        flags = {"recession", sample.response.name}
        needed = delay
    else:
        flags = {"recession", sample.options.get("recession", sample.response).name} - {sample.response.name}
        needed = delay + 1 - getattr(model, "exog_lag", 0)  # The forecast is made one period ahead.
    for name in sample.design.variables:
        if delay and name in flags and sample.design.least_lag(name) < needed:
            raise DataError(
                f"With delay={delay} the regressor {name!r} would not have been known in time. "
                f"Use lag({name}, {needed}), or delay=0."
            )


def _score_recessions(table: pandas.DataFrame) -> dict[str, float]:
    """Return the scores of all forecasts together, and add the column (1) to `table`."""
    observed, p = table["observed"], table["probability"]
    table["log_score"] = xlogy(observed, p) + xlogy(1 - observed, 1 - p)  # (1)
    more = {"brier": np.mean((observed - p) ** 2), "auc": auc(observed.to_numpy(), p.to_numpy())}  # (2)
    return {"forecasts": len(table), "log_score": table["log_score"].mean(), **more}


def _score_defaults(table: pandas.DataFrame, window: Window) -> dict[str, float]:
    """Return the scores of all forecasts together, and give `table` its final columns."""
    low, _, level = window.levels
    table["covered"] = table["observed"].between(table["lower"], table["upper"])
    table["breach"] = table["observed"] > table["value_at_risk"]
    repeat = table.groupby(level=0).cumcount().to_numpy()
    series = [table[key].to_numpy() for key in series_keys(window.model)] or [repeat]
    tests = calibration_tests(table, distinct(calendar.clock(table.index) % window.steps, *series)[0], 2 * low, level)
    del table["atom"]
    table["crps"] = table.pop("crps")
    return {
        "forecasts": len(table),
        **({"log_score": table["log_score"].mean()} if "log_score" in table else {}),
        "coverage": table["covered"].mean(),
        "nominal_coverage": 1 - 2 * low,
        "breaches": table["breach"].sum(),
        "expected_breaches": (1 - level) * len(table),
        "crps": table["crps"].mean(),
        **tests,
    }


def _caveats(window: Window, failed: dict[Any, str]) -> list[FitWarning]:
    """Return the warnings of the backtest as a whole. `failed` gives the reason for each period without a forecast."""
    model, warnings = window.model, list[FitWarning]()
    if failed:
        message = f"There is no forecast for {listing(failed)}. The first reason: {next(iter(failed.values()))}"
        warnings.append(MissingForecastWarning(message, periods=list(failed)))
    if (current := _macro(window)) and not (window.true_macro or model.forecasts_regressors):
        message = f"Each forecast is conditional on that period's own {listing(current)}; lag it to forecast blind."
        if window.steps > 1:
            message = f"{_stress_note(current)} This model has no forecast of its regressors; ProbitAR has."
        warnings.append(ConditionalForecastWarning(message, columns=current))
    if window.true_macro and not current:
        message = "true_macro=True has no effect: the forecasts need no regressor that was not known in time."
        warnings.append(UnusedInputWarning(message, name="true_macro"))
    return warnings


def _macro(window: Window) -> list[str]:
    """Return the columns that the forecasts need from their own periods, other than those that the calendar fixes."""
    model, sample = window.model, window.model.sample
    columns = model.concurrent_columns(window.steps - getattr(model, "exog_lag", 0))
    return [name for name in columns if name not in sample.design.variables or not calendar_rule(sample, name)]


def _stress_note(columns: list[str]) -> str:
    return (
        f"Each forecast is given the true path of {listing(columns)}. So this is a backtest of the stress test, and "
        "not of a forecast that could have been made."
    )


def _method_notes(window: Window) -> list[str]:
    """Say what was forecast, and what the forecasts knew."""
    notes, columns = [], _macro(window)
    if window.steps > 1:
        notes.append(
            f"Each window is the cumulative default rate over {window.steps} periods. The tests allow for overlap, and "
            "have little power unless the history holds several downturns."
        )
    if columns and window.true_macro:
        notes.append(_stress_note(columns))
    elif columns and window.model.forecasts_regressors:
        notes.append(f"The future of {listing(columns)} is integrated out. With true_macro=True it is given.")
    return notes


def run_windows(window: Window, periods: pandas.Index, executor: Executor | None = None) -> Backtest:
    """Forecast from each of some `periods`, and score the forecasts."""
    outcomes = list(run(window, calendar.clock(periods).tolist(), executor, "Backtest"))
    failed = {period: outcome.failure for period, outcome in zip(periods, outcomes) if outcome.failure}
    if len(failed) == len(periods):
        raise DataError(f"No period could be forecast. For {periods[-1]}: {failed[periods[-1]]}")

    warnings = _caveats(window, failed)
    for warning in warnings:
        warn(warning)
    notes, warnings_note = [*map(str, warnings), *_method_notes(window)], None
    if warned := [outcome.warnings[0] for outcome in outcomes if outcome.warnings]:
        warnings_note = f"{len(warned)} of the {len(periods)} fits warned. The first: {warned[0]}"
        notes.append(warnings_note)

    index = periods.repeat([len(outcome.rows) for outcome in outcomes])
    table = pandas.DataFrame([row for outcome in outcomes for row in outcome.rows], index)
    scores = _score_recessions(table) if "probability" in table else _score_defaults(table, window)
    return Backtest(table, pandas.Series(scores, name=type(window.model).__name__), notes, warnings_note, window)


def backtest(
    model: Any,
    *,
    steps: int = 1,
    true_macro: bool = False,
    start: Any = None,
    delay: int = 0,
    alpha: float = 0.05,
    level: float = 0.99,
    uncertainty: bool = False,
    seed: Seed = 0,
    executor: Executor | None = None,
) -> Backtest:
    """Refit a model on the data before each period, forecast from there, and score the forecasts.

    What is forecast is the period's total number of defaults, each of its default rates, or for `ProbitRecession` the
    recession, from `horizon` periods before. Over several `steps` it is the cumulative default rate.

    Parameters
    ----------
    model : a model or its results
        Results are refitted with the options of their own ``fit``.
    steps : int
        The periods of each forecast: 4 for next year's VaR on quarters. A window with an excluded period is left out.
    true_macro : bool
        Whether each forecast is given the regressors' true path, which makes this a backtest of the stress test. Only
        `ProbitAR` can do without it; other models take what they need of it anyway, and warn.
    start : period, optional
        The first period to forecast; by default the middle of the sample.
    delay : int
        How many periods pass before a recession is dated. Models that read recession flags see none that recent.
    alpha, level : float
        The central interval has probability 1 - `alpha`, and VaR is at `level`.
    uncertainty : bool
        Whether the forecasts of defaults include estimation error.
    seed : int or Generator
        Seeds the draws of the parameters, alike in every window.
    executor : concurrent.futures.Executor, optional
        Runs the windows.

    Returns
    -------
    Backtest
        With each forecast and outcome in ``table``, their ``scores``, ``notes``, ``summary()`` and ``plot()``.

    Examples
    --------
    >>> data = dc.datasets.load("us_credit_cycle").loc[:"2019Q4"]
    >>> int(dc.validation.backtest(dc.ProbitAR(data["card_chargeoff"]), start="2015Q1").scores["forecasts"])
    20
    """
    model, like = (model.model, model.estimate) if isinstance(model, Results) else (model, None)
    if not isinstance(model, Model) or not model.has_history:
        raise DataError("A backtest needs a defaultcycle model, or its results, built from a history.")
    if uncertainty and isinstance(model, ProbitRecession):
        raise DataError("uncertainty=True applies to models of defaults, not to ProbitRecession.")
    if checked_steps(steps) > 1 and isinstance(model, ProbitRecession):
        raise DataError("steps= applies to models of defaults. ProbitRecession forecasts by its own horizon=.")
    alpha, level = float(scalar("alpha", alpha).levels()), float(scalar("level", level).levels())
    levels, delay = np.array([alpha / 2, 1 - alpha / 2, level]), whole_number("delay", delay, 0)
    fixed_seed = int(np.random.default_rng(seed).integers(2**63))
    _check_delay(model, delay)

    first, periods = _first_target(start, targets(model)), targets(model, int(steps))
    if not (periods := periods[calendar.clock(periods) >= first]).size:
        raise DataError(f"No {steps} periods in a row follow the start and are not excluded. Use an earlier start=.")
    window = Window(model, like, delay, levels, uncertainty, fixed_seed, int(steps), steps > 1, bool(true_macro))
    return run_windows(window, periods, executor)
