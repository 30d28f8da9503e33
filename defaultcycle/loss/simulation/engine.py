"""The entry point for simulated copulas: its arguments, and the loss distribution of the weighted draws.

No draw is kept. Each adds its weight to a narrow bin of losses, and the bin stands at its mean loss, so memory does not
grow with the draws. The weights are scaled to add up to 1. The draws form independent replicates, whose spread gives
the standard errors.
"""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas
from scipy import stats

from defaultcycle._typing import Array, PerRow, Seed
from defaultcycle.distributions.counts import check_count
from defaultcycle.errors import DataError
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.loss_laws import Band, Discrete
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.loss.simulation.importance_sampler import Sampler
from defaultcycle.loss.solution import Solution
from defaultcycle.numerics.normal import TINY, ndtri
from defaultcycle.parallel import run
from defaultcycle.tables.columns import Column, aligned, argument, column, distinct, listing, scalar, whole_number

#: So many independent replicates give a standard error to within about an eighth of itself.
_REPLICATES = 32
#: With fewer draws than this, a replicate is too small to stratify.
_LEAST_DRAWS = 1000
#: The most draws in one task, which bounds its memory.
_TASK_DRAWS = 2**15
#: So many draws take minutes even for one row.
MAX_DRAWS = 10**9
#: A task holds its draws of every factor. With so many factors that is 130 MB.
MAX_FACTORS = 500
#: Each default's random LGD is held while it is drawn, and all of these loans may default in one draw.
MAX_RANDOM_LGDS = 20_000_000
#: A variance may pass 1, or an eigenvalue 0, by this much, which is rounding.
_SLACK = 1e-10
#: The relative width of a bin of losses, which is far below any simulation error.
_WIDTH = 1e-4
#: Positive losses below this share of the exposure share one bin. With the width, that bounds the number of bins.
_SMALLEST = 1e-8
_BINS = int(-np.log(_SMALLEST) / _WIDTH) + 3


def _bins(sampler: Sampler, losses: Array) -> Array:
    """Find each loss's bin. Bin 0 holds the loss 0 alone."""
    share = losses / max(sampler.total_exposure, TINY)
    return np.asarray((np.log(np.maximum(share / _SMALLEST, 1)) / _WIDTH).astype(np.int64) + (losses > 0))


def _tally(sampler: Sampler, task: tuple[int, int]) -> tuple[Array, Array, Array]:
    """A block's losses and weights, and each row's weighted sums of its loss X and of X L."""
    losses, weights, sums = [], [], np.zeros((2, len(sampler.count)))
    for outcomes in sampler.block(*task):
        losses.append(outcomes.totals())
        weights.append(outcomes.weights)
        outcomes.add_losses(sums[0], 1.0)
        outcomes.add_losses(sums[1], losses[-1])
    return np.concatenate(losses), np.concatenate(weights), sums


def _replay(sampler: Sampler, band: Band, bins: Array, values: Array, task: tuple[int, int]) -> Array:
    """Run a block again, and add up each row's weighted loss times the `band` at the value of the draw's bin."""
    total = np.zeros(len(sampler.count))
    for outcomes in sampler.block(*task):
        outcomes.add_losses(total, band(values[np.searchsorted(bins, _bins(sampler, outcomes.totals()))]))
    return total


@dataclass(frozen=True)
class _SampledShares:
    """The rows' shares. Nothing is stored by draw, so a band's are found by running the same draws again."""

    sampler: Sampler
    tasks: list[tuple[int, int]]
    executor: Executor | None
    bins: Array
    values: Array
    mass: float
    expected: Array
    spread: Array

    def means(self) -> Array:
        return self.expected

    def covariances(self) -> Array:
        return self.spread

    def within(self, band: Band) -> Array:
        work = partial(_replay, self.sampler, band, self.bins, self.values)
        try:
            total = sum(run(work, self.tasks, self.executor, "Contributions"))
        except Exception:  # each kind of executor fails in its own way once shut down; any other error recurs here
            total = sum(run(work, self.tasks, None, "Contributions"))
        return np.asarray(np.asarray(total) / self.mass)


def _loadings(book: Book, loadings: Any, factor_corr: Any) -> Array:
    """The loadings on independent factors."""
    rows, names = book.frame.index, None
    if isinstance(loadings, list | tuple) and loadings and all(isinstance(name, str) for name in loadings):
        loadings = pandas.DataFrame({name: book.option(name, name).values for name in loadings}, rows)
    if isinstance(loadings, pandas.DataFrame):
        table, names = aligned("loadings", loadings, rows), list(loadings.columns)
        weights = np.column_stack([column(table, name, "loadings").numbers() for name in names])
    elif np.ndim(loadings) == 2:
        weights = np.column_stack([book.option("loadings", values).numbers() for values in np.transpose(loadings)])
    else:
        weights = book.option("loadings", loadings).numbers()[:, None]
    if weights.shape[1] > MAX_FACTORS:
        raise DataError(f"loadings has {weights.shape[1]:,} factors, past the limit of {MAX_FACTORS:,}; merge some.")
    book.require_same("loadings", weights)
    if factor_corr is not None:
        if isinstance(factor_corr, pandas.DataFrame) and names is not None:
            if not set(names) <= set(factor_corr.index) & set(factor_corr.columns):
                raise DataError(f"factor_corr needs a row and a column for each of the factors {listing(names)}.")
            factor_corr = factor_corr.loc[names, names]
        corr, size = argument("An entry of factor_corr", factor_corr).numbers(), weights.shape[1]
        if corr.shape != (size, size) or not np.allclose(corr, corr.T) or not np.allclose(corr.diagonal(), 1):
            raise DataError(f"factor_corr must be a symmetric {size} by {size} matrix with ones on its diagonal.")
        values, vectors = np.linalg.eigh(corr)
        if values[0] < -_SLACK:
            raise DataError(f"factor_corr is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}.")
        weights = weights @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    explained = np.sum(weights**2, axis=1)
    Column("variance explained by loadings", explained, rows).refuse(explained > 1 + _SLACK, "it cannot exceed 1")
    return np.asarray(weights)


def _check_work(book: Book, draws: int) -> None:
    if draws > MAX_DRAWS:
        raise DataError(f"draws is {draws:,}, past the limit of {MAX_DRAWS:,}; use fewer.")
    check_count("The column 'count'", book.count)
    random = book.count[book.lgd_sd > 0].sum()
    if random > MAX_RANDOM_LGDS:
        raise DataError(
            f"{random:,.0f} loans have an lgd_sd, past the limit of {MAX_RANDOM_LGDS:,} in a simulation. "
            "Set it to 0 in the rows with the largest count, where it averages out."
        )


def simulate(
    portfolio: Portfolio,
    *,
    loadings: Any,
    pd: PerRow = "pd",
    factor_corr: Any = None,
    df: float | None = None,
    lgd_rho: PerRow = 0.0,
    draws: int = 100_000,
    seed: Seed = None,
    executor: Executor | None = None,
) -> LossDistribution:
    """The loss distribution of a Gaussian or Student copula with several factors, by importance sampling.

    Obligor i's asset value is w_i'Z + sqrt(1 - w_i'C w_i) e_i, for a Student copula divided by a common
    sqrt(chi2 / df), and it defaults with probability pd_i. The result has `LossDistribution.standard_error`.

    Parameters
    ----------
    portfolio : DataFrame or int
        Columns ``exposure`` and, optionally, ``lgd``, ``lgd_sd``, ``count`` and ``obligor``; or a number of loans.
    loadings : DataFrame, 2-D array or list of column names; for one factor also a column name, array or float
        The w_i, a column a factor. With one factor the loading is sqrt(rho).
    pd : column name, array, Series or float
        Default probabilities.
    factor_corr : DataFrame or array, optional
        The factors' correlation matrix C; by default they are independent.
    df : float, optional
        The Student copula's degrees of freedom.
    lgd_rho : column name, array, Series or float
        Makes the mean LGD worsen with the loan's own standardised factor z, as
        Phi((Phi^-1(lgd) - sqrt(lgd_rho) z) / sqrt(1 - lgd_rho)). ``lgd`` is then the average over periods, and the
        expected loss exceeds pd times lgd.
    draws : int
        From 1,000 to 1,000,000,000.
    seed : int or Generator, optional
        One seed gives the same numbers with any executor.
    executor : concurrent.futures.Executor, optional
        Where the blocks of draws run. By default they run here, one after another.

    Returns
    -------
    LossDistribution

    Examples
    --------
    >>> losses = dc.loss.simulate(pd.DataFrame({"exposure": [1], "count": 1000}), pd=0.01, loadings=0.2**0.5, seed=0)
    >>> losses.value_at_risk(0.99)
    76.0
    """
    book, draws = Book.read(portfolio).with_constant_lgds("simulate"), whole_number("draws", draws, _LEAST_DRAWS)
    _check_work(book, draws)
    pds, lgd_rhos = book.option("pd", pd).fractions(), book.option("lgd_rho", lgd_rho).correlations()
    pds = book.agreed(pds)
    if df is not None:
        scalar("df", df).refuse(scalar("df", df).numbers() < 1, "it must be at least 1")
    threshold = ndtri(pds) if df is None else np.where(pds % 1 == 0, ndtri(pds), stats.t.ppf(pds, df))
    concentration = np.divide(book.lgd * (1 - book.lgd), book.lgd_sd**2, np.ones(len(pds)), where=book.lgd_sd > 0) - 1
    entropy = int(np.random.default_rng(seed).integers(2**63))
    weights = _loadings(book, loadings, factor_corr)
    rest, certain = book.without((pds == 1) & (book.lgd_sd == 0) & (lgd_rhos == 0))
    representative = _riskiest_rows(book, pds)
    sampler = Sampler(
        weights, threshold, df, representative, rest.count, book.exposure, book.lgd, concentration, lgd_rhos, entropy
    )
    expected = None if lgd_rhos.any() else rest.count * book.loss * pds
    solution = _sampled(sampler.aimed().bucketed(), draws, executor, expected)
    name = f"{'Gaussian' if df is None else 'Student'} copula, {draws:,} simulated draws"
    return LossDistribution(name, book, solution.plus_certain(certain))


def _riskiest_rows(book: Book, pds: Array) -> Array:
    """Return the position of the riskiest row of each row's obligor. A row in default stands alone."""
    rows = np.arange(len(pds))
    if book.representative is None:
        return rows
    order = np.argsort(-pds, kind="stable")
    obligor, first = distinct(np.where(pds == 1, len(pds) + rows, book.representative)[order])
    rows[order] = order[first[obligor]]
    return rows


def _sampled(sampler: Sampler, draws: int, executor: Executor | None, expected: Array | None) -> Solution:
    """Run the draws, and bin them. `expected` holds the rows' expected losses, if those are known exactly."""
    blocks = _REPLICATES * -(-draws // (_REPLICATES * _TASK_DRAWS))
    tasks = [(number, draws // blocks + (number < draws % blocks)) for number in range(blocks)]
    mass = np.zeros((_REPLICATES, _BINS))
    amount = np.zeros(_BINS)
    sums = np.zeros((2, len(sampler.count)))
    for number, (losses, weight, part) in enumerate(run(partial(_tally, sampler), tasks, executor, "Simulation")):
        at = _bins(sampler, losses)
        np.add.at(mass[number % _REPLICATES], at, weight)
        np.add.at(amount, at, weight * losses)
        sums += part
    bins = np.flatnonzero(mass.sum(axis=0))
    mass = mass[:, bins]
    # Each bin stands at its mean. Rounding makes that the very loss where all of the bin's are equal.
    values = np.array([float(f"{value:.13g}") for value in amount[bins] / mass.sum(axis=0)])
    means, joint = sums / mass.sum()
    expected = means if expected is None else expected
    shares = _SampledShares(
        sampler, tasks, executor, bins, values, float(mass.sum()), expected, joint - means * means.sum()
    )
    replicates = [Discrete(values, part) for part in mass]
    return Solution(Discrete(values, mass.sum(axis=0)), shares, replicates=replicates)
