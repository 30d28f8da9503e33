"""The law of the cumulative default rate over several periods, for a backtest to score.

With r[t] the default rate of period t, the cumulative rate over T periods is

    1 - (1 - r[1]) ... (1 - r[T]).                                                                               (1)

On rates there is one for each series. On counts, r[t] is the period's defaults over its obligors, all grades together.
The forecast then draws the defaults among the obligors that each period had, so it has the same sampling noise as the
outcome. A Poisson fit without obligors has no rates, and the total number of defaults takes the place of (1).

The law is a weighted sample of the outlook's paths, which reaches far into the tail.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.outlook.law import Law, cumulative_along
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.processes.poisson import PoissonLaw
from defaultcycle.outlook.reduction.curves import homogeneous_groups, read_loans
from defaultcycle.outlook.reduction.pooling import Pools
from defaultcycle.tables.columns import distinct

#: The sampled paths. They leave a PIT an error of about 0.005, and a 99% VaR one of about 2%.
_PATHS = 2**12


class Horizon(NamedTuple):
    """What happened in some periods: their rows as a portfolio, each row's `step` from 0, and its response."""

    table: pandas.DataFrame
    step: Array
    responses: Array


class Cumulative(NamedTuple):
    """An `observed` value of (1), and its forecast: `values` with `weights`. `row` is the series' first row."""

    row: int
    observed: float
    weights: Array
    values: Array


def _sampled_rates(law: Law, groups: Loans, importance: Array, steps: int) -> tuple[Array, Iterator[Array]]:
    """Return the paths' weights, and the rates of the law's last `steps`, each as paths by groups."""
    weights, draw, normals = law.sample(groups, importance, _PATHS)
    return weights, islice(law.period_rates(groups, draw, normals), law.steps - steps, None)


def of_rates(law: Law, horizon: Horizon, keys: list[str], censor: float) -> list[Cumulative]:
    """Return (1) for each series that has every period. The columns `keys` tell them apart. A censored rate is 0."""
    table, step, responses = horizon
    steps, labels = int(step.max()) + 1, [table[key].to_numpy() for key in keys]
    repeat = pandas.Series(step).groupby([step, *labels]).cumcount().to_numpy()
    series, first = distinct(repeat, *labels)
    groups, group = homogeneous_groups(read_loans(law, table, None, 1))
    weights, by_step = _sampled_rates(law, groups, np.ones(len(groups)), steps)
    rates, found = list(by_step), []
    for label in np.flatnonzero(np.bincount(series) == steps):
        rows = np.flatnonzero(series == label)
        paths = np.array([np.append(responses[row], rates[step[row]][:, group[row]]) for row in rows])
        cumulative = cumulative_along(np.where(paths > censor, paths, 0))
        found.append(Cumulative(first[label], cumulative[0], weights, cumulative[1:]))
    return found


def of_counts(law: Law, horizon: Horizon, seed: int) -> Cumulative:
    """Return (1) for all the obligors together."""
    table, step, responses = horizon
    steps, count = int(step.max()) + 1, table["count"].to_numpy(dtype=float)
    groups, group = homogeneous_groups(read_loans(law, table, None, 1))
    sizes = np.bincount(group, count) + np.finfo(float).eps
    pools = Pools.if_many(law, groups, sizes)
    at_risk = np.zeros((steps, len(pools.representative)))
    np.add.at(at_risk, (step, pools.pool[group]), count)
    weights, by_step = _sampled_rates(law, groups.take(pools.representative), pools.sum(sizes), steps)

    rng, defaults = np.random.default_rng(seed), np.empty((steps, 1 + len(weights)))
    defaults[:, 0] = np.bincount(step, responses, steps)
    for at, (n, rates) in enumerate(zip(at_risk, by_step)):
        is_poisson = isinstance(law, PoissonLaw)
        defaults[at, 1:] = rng.poisson(rates @ n) if is_poisson else rng.binomial(np.rint(n).astype(int), rates).sum(1)
    if isinstance(law, PoissonLaw) and not law.obligors:
        cumulative = defaults.sum(axis=0)
    else:
        cumulative = cumulative_along(np.minimum(defaults / np.maximum(at_risk.sum(axis=1, keepdims=True), 1), 1))
    return Cumulative(0, cumulative[0], weights, cumulative[1:])
