"""Which model the report recommends, and the backtests behind that. The rule is ours.

Models are judged on what the report quotes: the default rate over a year. On yearly data that is one period, and the
higher mean logarithmic score wins. On shorter periods it is the lower CRPS of the cumulative rate. If the history
holds too few such years, one-period forecasts decide. If it holds too few of those, ProbitAR is taken where the first
autoregressive coefficient is significantly positive, and else the one-factor model.

ProbitAR's own options are chosen first, by the same score. A calm history cannot show that tails are thin, so the
paper's equation is kept only if it beats the one with fat tails by more than chance would. A year's rate hardly shows
whether its quarters are right, so that one has seasons whenever the residuals show them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas

from defaultcycle.report.analysis.backtests import FEWEST_FORECASTS, FEWEST_YEARS
from defaultcycle.report.analysis.fits import BASE, Fits
from defaultcycle.tables.periods import clock
from defaultcycle.validation.backtesting import Backtest

#: A difference counts as clear if its t-value exceeds this, the 5% critical value rounded.
_SIGNIFICANT_T = 2


def _merits(backtests: Mapping[str, Backtest]) -> pandas.DataFrame:
    """Score the windows that all the models forecast, a column a model, so that higher is better.

    A CRPS is divided by the mean outcome, which differs a little where ProbitAR's rates are at a constant mix.
    """
    merits = {}
    for name, test in backtests.items():
        table = test.table
        merit = table["log_score"] if "log_score" in table else -table["crps"] / (table["observed"].mean() or 1)
        merits[name] = merit.groupby(level=0).mean()
    return pandas.DataFrame(merits).dropna()


def best_specification(names: list[str], backtests: Mapping[str, Backtest], year: int) -> str:
    """Choose between two of ProbitAR's specifications, of which the paper's comes first; or return the only one."""
    paper, other = names[0], names[-1]
    merits = _merits({name: backtests[name] for name in names if name in backtests})
    if merits.shape[1] < 2 or len(merits) < FEWEST_FORECASTS:
        return other
    lead = merits[paper] - merits[other]
    independent = min(len(lead), (np.ptp(clock(lead.index)) + 1) / year)  # A year's windows overlap, and count once.
    return paper if lead.mean() > _SIGNIFICANT_T * lead.std() / np.sqrt(independent) else other


class Ranking(NamedTuple):
    """The models in the `order` in which they are recommended, and the `reason` for the first."""

    order: list[str]
    reason: str


def _by_score(fits: Fits, names: list[str], backtests: Mapping[str, Backtest]) -> Ranking | None:
    """Rank the models whose backtests forecast as many outcomes a window as the base model's, if there are several."""
    if BASE not in backtests:
        return None
    base = backtests[BASE].table
    tests = {name: backtests[own] for name in names if (own := fits[name].name or name) in backtests}
    alike = {name: test for name, test in tests.items() if _rows_a_window(test.table) == _rows_a_window(base)}
    merits = _merits(alike)
    if len(alike) < 2 or len(merits) < (FEWEST_FORECASTS if "log_score" in base else FEWEST_YEARS):
        return None
    means = merits.mean().sort_values(ascending=False, kind="stable")
    best, second, *_ = order = list(means.index)
    if "log_score" in base:
        own, other = (f"{means[name]:.2f}" for name in (best, second))
        how = f"the last {len(merits)} periods best out of sample, with a mean log score of {own}"
    else:
        own, other = (f"{-means[name]:.1%}" for name in (best, second))
        how = f"a year ahead best in {len(merits)} past windows, with an error (CRPS) of {own} of the mean outcome"
    margin = f", just ahead of {second}" if own == other else f" against {second}'s {other}"
    return Ranking(order, f"{fits[best].name or best} is recommended because it forecast {how}{margin}.")


def _rows_a_window(table: pandas.DataFrame) -> int:
    return int(table.index.value_counts().max())


def ranked(fits: Fits, names: list[str], backtests: Mapping[str, Backtest]) -> Ranking:
    """Rank the models with these `names` by the rule above."""
    if (ranking := _by_score(fits, names, backtests)) is not None:
        return ranking
    few = "there are too few comparable forecasts to choose out of sample"
    if "ProbitAR" in names and (fits["ProbitAR"].results.tvalues.filter(like="ar.L1") > _SIGNIFICANT_T).any():
        reason = f"{fits['ProbitAR'].name} is recommended because defaults are clearly persistent, and {few}."
        return Ranking(["ProbitAR", BASE], reason)
    return Ranking([BASE], f"{BASE} is recommended as the standard model: {few}, and no persistence is clear.")
