"""CreditRisk+ (Derbali, 2018, section 2) and its two-regime form (Pederzoli, 2007, appendix).

This module reads the arguments. The folder `poisson` states the model, as equations (P1) to (P5), and computes it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas
from scipy import sparse

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.poisson.engine import Intensities, poisson_mixture
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.tables.columns import Column, aligned, choice, column, listing, scalar, show

#: A loan's sector weights may exceed 1 by this much, which is rounding.
_SUM_SLACK = 1e-9
#: Each sector costs a transform of the whole lattice.
MAX_SECTORS = 5000


def _variances(variance: Any, labels: list[Any], what: str) -> Array:
    """Read the v_k of (P4) for some `labels`. `what` says in messages whether they are sectors or regimes."""
    if len(labels) > MAX_SECTORS:
        raise DataError(
            f"There are {len(labels):,} sectors, past the limit of {MAX_SECTORS:,}. "
            "A sector is a group of loans that share a factor; check that sectors= is not a loan's id."
        )
    if not isinstance(variance, Mapping | pandas.Series):
        return np.full(len(labels), scalar("variance", variance).amounts())
    given = dict(variance.items())
    for label in labels:
        if label not in given:
            raise DataError(
                f"No variance is given for {what} {show(label)}: variance has only {listing(given)}. "
                "Add it; 0 keeps its default rate fixed."
            )
    return np.array([scalar(f"The variance of {what} {show(label)}", given[label]).amounts() for label in labels])


def _sectors(book: Book, sectors: Any, variance: Any) -> tuple[Any, Array]:
    """Read the w_ik of (P1), rows by sectors, and the v_k. What weights leave of 1 is a last sector with v_k = 0."""
    rows = book.frame.index
    if sectors is None:
        if isinstance(variance, Mapping | pandas.Series):
            raise DataError("variance is given by sector, so pass sectors= too: a column of labels or of weights.")
        return np.ones((len(rows), 1)), _variances(variance, [None], "sector")
    if not isinstance(sectors, pandas.DataFrame):
        found = book.option("sectors", sectors)
        codes, labels = pandas.factorize(found.values)
        found.refuse(codes < 0, "every loan needs a sector")
        book.require_same("sector", found.values)
        loadings = sparse.csr_array((np.ones(len(rows)), codes, np.arange(len(rows) + 1)))
        return loadings, _variances(variance, list(labels), "sector")
    table = aligned("sectors", sectors, rows)
    weights = np.column_stack([column(table, name, "sectors").fractions() for name in table.columns])
    total = weights.sum(axis=1)
    Column("sum of sector weights", total, rows).refuse(total > 1 + _SUM_SLACK, "a loan's weights cannot exceed 1")
    variances = _variances(variance, list(table.columns), "sector")
    return np.column_stack([weights, np.maximum(1 - total, 0)]), np.append(variances, 0.0)


def creditrisk_plus(
    portfolio: Portfolio,
    *,
    pd: PerRow = "pd",
    variance: float | Mapping[Any, float] = 0.0,
    sectors: Any = None,
    loss_unit: float | None = None,
    rounding: str = "split",
) -> LossDistribution:
    """The CreditRisk+ loss distribution.

    Loan i defaults a Poisson number of times with mean pd_i (w_i0 + sum_k w_ik S_k), where the sector factors S_k are
    independent gamma variables of mean 1, and w_i0 = 1 - sum_k w_ik is the idiosyncratic share. A loan can thus default
    twice, and the loss can exceed the exposure. A loan with a PD of 1 is in default already, and loses exactly once.

    Parameters
    ----------
    portfolio : DataFrame or int
        Columns ``exposure`` and, optionally, ``lgd``, ``lgd_sd``, ``count`` and ``obligor``; or a number of loans.
    pd : column name, array, Series or float
        Mean default rates.
    variance : float or mapping
        The variance of the factors, the square of (default rate volatility / mean): one for all, or by sector.
    sectors : column name, array, Series or DataFrame, optional
        Each loan's sector; or weights w_ik, a column a sector, where what a row leaves of 1 is idiosyncratic. By
        default all loans share one sector.
    loss_unit : float, optional
        The width of the bands, in money. By default the estimated error in VaR and ES is below 0.1%, at levels from
        90% to 99.99%.
    rounding : {"split", "up", "nearest"}
        ``"split"`` shares a loss between the two bands around it. The others round it and rescale the PD, as the 1997
        manual and the R packages do. All keep the expected loss.

    Returns
    -------
    LossDistribution

    Examples
    --------
    >>> dc.loss.creditrisk_plus(100_000, pd=0.01).value_at_risk([0.99, 0.999])
    array([1074., 1099.])
    """
    book = Book.read(portfolio).with_constant_lgds("creditrisk_plus")
    if choice("rounding", rounding, ("split", "up", "nearest")) != "split" and book.lgd_sd.any():
        raise DataError(f"rounding={rounding!r} needs fixed losses, but the portfolio has lgd_sd; use 'split'.")
    rates = book.agreed(book.option("pd", pd).fractions())
    loadings, variances = _sectors(book, sectors, variance)
    intensities = Intensities(  # One state, and one curve of rates that each row scales by its PD.
        weights=np.ones(1),
        table=np.ones((1, 1)),
        curve=np.zeros(len(rates), dtype=np.int64),
        scale=rates,
        variance=variances[None],
        loadings=loadings,
        defaulted=rates == 1,
    )
    return poisson_mixture(book, intensities, "CreditRisk+", loss_unit, rounding)


def regime_mixture(
    portfolio: Portfolio,
    *,
    p_recession: float,
    pd_expansion: PerRow = "pd_expansion",
    pd_recession: PerRow = "pd_recession",
    variance: float | Mapping[str, float] = 0.0,
    loss_unit: float | None = None,
) -> LossDistribution:
    """CreditRisk+ in an expansion and in a recession, mixed by the probability of recession.

    Parameters
    ----------
    portfolio : DataFrame or int
        Columns ``exposure`` and, optionally, ``lgd``, ``lgd_sd``, ``count`` and ``obligor``; or a number of loans.
    p_recession : float
        The probability that the period is a recession.
    pd_expansion, pd_recession : column name, array, Series or float
        The default rates in each regime. A loan with a PD of 1 in every regime that can occur is in default already.
    variance : float or mapping
        The variance of a gamma factor inside the regimes: one for both, or by ``"expansion"`` and ``"recession"``.
    loss_unit : float, optional
        The width of the bands, in money. By default the estimated error in VaR and ES is below 0.1%, at levels from
        90% to 99.99%.

    Returns
    -------
    LossDistribution

    References
    ----------
    Pederzoli (2007), Default risk: Poisson mixture and the business cycle, equations (11) and (12), which are the case
    ``variance=0``.

    Examples
    --------
    >>> dc.loss.regime_mixture(100, p_recession=0.2, pd_expansion=0.0387, pd_recession=0.0848).value_at_risk(0.99)
    14.0
    """
    book = Book.read(portfolio).with_constant_lgds("regime_mixture")
    if isinstance(p_recession, pandas.Series) or hasattr(p_recession, "forecast"):
        raise DataError(
            "p_recession must be one number here: take one period of the probit's forecast(), as with .iloc[0]. A "
            "fitted ERPoissonMixture's loss_distribution takes the probit's fit itself."
        )
    p = float(scalar("p_recession", p_recession).fractions())
    table = np.array(
        [book.option("pd_expansion", pd_expansion).fractions(), book.option("pd_recession", pd_recession).fractions()]
    )
    variances, rows = _variances(variance, ["expansion", "recession"], "regime"), len(book.loss)
    table = np.array([book.agreed(rates) for rates in table])
    weights = np.array([1 - p, p])
    together = book.split_by(table[0]).split_by(table[1]).representative
    curve = np.arange(rows) if together is None else together
    defaulted = np.all(table[weights > 0] == 1, axis=0)
    intensities = Intensities.one_sector(weights, table, curve, np.ones(rows), variances, defaulted)
    return poisson_mixture(book, intensities, "expansion-recession mixture", loss_unit)
