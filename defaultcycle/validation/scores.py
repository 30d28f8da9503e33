"""The scores of a forecast of defaults, and the tests of a run of them.

A forecast with the cdf F is compared with the outcome y by three standard measures:

    probability integral transform:    pit = F(y) - P(Y = y) / 2,                                               (1)
    logarithmic score:                 log P(Y = y) if y is an atom, and else the log of the density at y,      (2)
    continuous ranked probability score:    CRPS = E|Y - y| - E|Y - Y'| / 2,  for independent Y and Y'.         (3)

The atoms are the counts, and the censored rates, which all stand for the one event "at most the censoring point".
At an atom (1) is the mid-PIT, whose mean is 1/2 if the forecast is right. The CRPS has the outcome's unit.

Windows of h periods overlap, so their outcomes are dependent even if every forecast is right. But those that lie h
apart are independent. So the windows are dealt into h such runs, and into further ones for each grade or segment. Each
run is tested by itself, and the least p-value is multiplied by the number of runs. That is Bonferroni's bound, so it
errs on the side of not rejecting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas
from scipy import stats

from defaultcycle._typing import Array


def crps(weights: Array, values: Array, outcome: float) -> float:
    """Compute (3) for a law on some `values` in rising order."""
    mid_cdf = np.cumsum(weights) - weights / 2
    return float(weights @ np.abs(values - outcome) - weights @ (values * (2 * mid_cdf - 1)))


def crps_on_grid(grid: Array, cdf: Array, outcome: float, whole_numbers: bool) -> float:
    """Compute (3) from the `cdf` on a `grid` that spans the law. Each cell's probability is put at its middle."""
    edges = np.append(grid[0] - whole_numbers, grid)
    middles = (edges[:-1] + edges[1:] + whole_numbers) / 2
    return crps(np.diff(cdf[:-1], prepend=0, append=1), middles, outcome)


def scored(observed: float, mean: float, quantiles: Array, cdf: float, atom: float, **scores: float) -> dict[str, Any]:
    """Return a row of a backtest. The `quantiles` are the interval's ends and VaR, and `atom` is P(Y = y)."""
    ends = dict(zip(("lower", "upper", "value_at_risk"), quantiles))
    return {"observed": observed, "mean": mean, **ends, "pit": cdf - atom / 2, **scores, "atom": atom}


def scored_sample(observed: float, weights: Array, values: Array, levels: Array) -> dict[str, Any]:
    """Return the row of a forecast that is a weighted sample."""
    order = np.argsort(values)
    weights, values = weights[order], values[order]
    quantiles = values[np.minimum(np.searchsorted(np.cumsum(weights), levels), len(values) - 1)]
    cdf, atom = min(float(weights @ (values <= observed)), 1), float(weights @ (values == observed))
    return scored(observed, float(weights @ values), quantiles, cdf, atom, crps=crps(weights, values, observed))


def calibration_tests(table: pandas.DataFrame, runs: Array, alpha: float, level: float) -> dict[str, float]:
    """Return the p-values of three tests of the rows of a backtest, each of which is in one of the `runs`.

    Two are exact binomial tests: that VaR is breached no more often, and the interval missed no more often, than their
    levels say. The third is Kolmogorov and Smirnov's test that the PITs, randomised within their atoms, are uniform.
    """

    def least(values: Array, test: Callable[[Array], float]) -> float:
        pvalues = [test(values[runs == run]) for run in np.unique(runs)]
        return min(float(min(pvalues)) * len(pvalues), 1.0)

    def too_often(probability: float) -> Callable[[Array], float]:
        return lambda flags: stats.binom.sf(flags.sum() - 1, len(flags), probability)

    pits = table["pit"] + (np.random.default_rng(0).random(len(table)) - 0.5) * table["atom"]
    return {
        "breach_pvalue": least(table["breach"].to_numpy(), too_often(1 - level)),
        "coverage_pvalue": least(~table["covered"].to_numpy(), too_often(alpha)),
        "pit_pvalue": least(pits.to_numpy(), lambda values: stats.kstest(values, "uniform").pvalue),
    }
