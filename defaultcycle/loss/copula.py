"""The one-factor Gaussian copula and its large-portfolio limit.

The source is Laurent (2008), Credit risk models, part II, whose equations have no numbers. His factor V is our Z, his
F_i(t) is our pd_i, and his rho_i is the loading, the square root of our asset correlation rho_i.

Under "Structural models and Gaussian copulas", obligor i defaults if sqrt(rho_i) Z + sqrt(1 - rho_i) e_i is at most
Phi^-1(pd_i), where Z and the e_i are independent and standard normal. Given Z = z, defaults are independent and have
the probabilities

    p_i(z) = Phi((Phi^-1(pd_i) - sqrt(rho_i) z) / sqrt(1 - rho_i)).                                              (1)

The paper misprints this, with the factor inside Phi^-1. Under "Computation of loss distributions", the loss L has the
characteristic function

    E exp(i u L) = integral of prod_j (1 - p_j(z) + p_j(z) E exp(i u S_j)) phi(z) dz,                            (2)

where S_j is exposure times LGD; he divides losses by the number of loans, and we keep them in money. As the portfolio
becomes infinitely granular, L tends to its expectation given the factor,

    L(Z) = sum_j E[S_j] p_j(Z),                                                                                  (3)

which he states for a homogeneous portfolio. This module reads the arguments; the folder `bernoulli` computes.
"""

import numpy as np

from defaultcycle._typing import PerRow
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.loss.bernoulli.large_portfolio import LargePortfolioLaw
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.moving_lgd.copula import MovingLimit, copula_losses, has_moving_lgds
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.loss.solution import Solution


def _read(portfolio: Portfolio, pd: PerRow, rho: PerRow) -> tuple[Book, Cycle]:
    """Check the arguments, and return the loans with their conditional PDs, (1)."""
    book = Book.read(portfolio)
    pds, rhos = book.agreed(book.option("pd", pd).fractions()), book.agreed(book.option("rho", rho).correlations())
    book.split_by(pds).require_same("rho", rhos)  # It may follow the PD, as Basel's does.
    return book, Cycle.gaussian(pds, rhos)


def gaussian_copula(
    portfolio: Portfolio, *, rho: PerRow, pd: PerRow = "pd", loss_unit: float | None = None
) -> LossDistribution:
    """The loss distribution of the one-factor Gaussian copula, without simulation.

    Given the standard normal factor z, loan i defaults with probability
    Phi((Phi^-1(pd_i) - sqrt(rho_i) z) / sqrt(1 - rho_i)), independently of the others. This is the law with the
    characteristic function (2) of this module's header.

    Parameters
    ----------
    portfolio : DataFrame or int
        Columns ``exposure`` and, optionally, ``lgd``, ``lgd_sd``, ``count`` and ``obligor``; or a number of loans
        of exposure 1. Rows with the same ``obligor`` share its asset return, so a safer one defaults only if the
        riskier ones do. A loan with a PD of 1 is in default already.
    rho, pd : column name, array, Series or float
        Asset correlations (not loadings) in [0, 1), and default probabilities in [0, 1].
    loss_unit : float, optional
        The lattice's spacing, in money. By default the result is exact where the losses share a usable unit, and
        else the estimated error in VaR and ES is below 0.1%, at levels from 90% to 99.99%.

    Returns
    -------
    LossDistribution
        The portfolio's loss, in the money of its exposures.

    References
    ----------
    Laurent (2008), Credit risk models.

    Examples
    --------
    >>> losses = dc.loss.gaussian_copula(1000, pd=0.01, rho=0.2)
    >>> losses.value_at_risk(0.99)
    76.0
    """
    book, cycle = _read(portfolio, pd, rho)
    return copula_losses(book, cycle, "Gaussian copula", loss_unit)


def large_portfolio(portfolio: Portfolio, *, rho: PerRow, pd: PerRow = "pd") -> LossDistribution:
    """The Gaussian copula with all idiosyncratic risk diversified away, as in Basel's formula.

    The loss is sum_i exposure_i lgd_i p_i(Z), equation (3) of this module's header. Here Z is the standard normal
    factor, and p_i(z) = Phi((Phi^-1(pd_i) - sqrt(rho_i) z) / sqrt(1 - rho_i)).

    Parameters
    ----------
    portfolio : DataFrame or int
        Columns ``exposure`` and, optionally, ``lgd`` and ``count``; or a number of loans of exposure 1. The columns
        ``lgd_sd`` and ``obligor`` are checked, but have no effect in the limit.
    rho, pd : column name, array, Series or float
        Asset correlations (not loadings) in [0, 1), and default probabilities in [0, 1].

    Returns
    -------
    LossDistribution
        The portfolio's loss, in the money of its exposures. Its law is continuous, so `pmf` is 0.

    Examples
    --------
    >>> round(dc.loss.large_portfolio(1000, pd=0.01, rho=0.2).value_at_risk(0.99), 2)
    75.25
    """
    book, cycle = _read(portfolio, pd, rho)
    limit = (MovingLimit if has_moving_lgds(book, cycle) else LargePortfolioLaw)(book, cycle)
    certain = np.where(cycle.defaulted, book.count * book.loss, 0)
    return LossDistribution("Large-portfolio limit", book, Solution(law=limit, shares=limit, certain=certain))
