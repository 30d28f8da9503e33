"""Synthetic CDO tranches under the one-factor Gaussian copula.

Laurent (2008, Conclusion) notes that a tranche's price needs only the stop-loss premiums E(L(t) - k)+ of the pool's
loss at several horizons t. With the attachment and detachment points A and D in money, the tranche's expected loss by
the payment date t_j, as a fraction of the tranche, is

    e_j = (E(L(t_j) - A)+ - E(L(t_j) - D)+) / (D - A),    with t_0 = 0 and e_0 = 0.                              (1)

The paper does not give the two legs. We use the textbook mid-point rule: period j has the length d_j = t_j - t_(j-1),
and its defaults are settled at m_j = t_j - d_j / 2, with half a period's premium. With B(t) = exp(-rate t),

    protection leg = sum_j B(m_j) (e_j - e_(j-1)),                                                               (2)
    premium leg = sum_j d_j (B(t_j) (1 - e_j) + B(m_j) (e_j - e_(j-1)) / 2).                                     (3)

The par spread is (2) over (3).
"""

from dataclasses import dataclass

import numpy as np
import pandas

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.loss.bernoulli.enumeration import MOST_ENUMERATED
from defaultcycle.loss.default_curves import SAME_TIME, from_cumulative, from_hazards
from defaultcycle.loss.distribution import tranche_bounds
from defaultcycle.loss.lattice.grid import common_unit
from defaultcycle.loss.moving_lgd.copula import copula_losses
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.tables.columns import scalar, whole_number

#: A longer maturity is more likely a number of days or a calendar year.
_MOST_YEARS = 100
#: The lattice has at least so many points over the pool. A stop-loss premium errs only by the square of the unit, so
#: it needs far fewer than a quantile does.
_POOL_POINTS = 2**13
#: It also has so many over the tranche, since (1) divides the error by the tranche's width.
_TRANCHE_POINTS = 500
#: But it has no more than these over the pool, which bounds the work for a very thin tranche.
_MOST_POINTS = 2**20
#: An exact lattice is worth having if it is at most so many times as long.
_MOST_LONGER_IF_EXACT = 8
#: Daily. Each payment takes a loss distribution.
_MOST_PAYMENTS_A_YEAR = 366


@dataclass(frozen=True)
class TranchePrice:
    """A tranche's value, for a notional of 1.

    Attributes
    ----------
    par_spread : float
        The premium a year, as a fraction, at which both legs are worth the same; 0.01 is 100 basis points.
    protection_leg : float
        The present value of the tranche's losses.
    premium_leg : float
        The present value of a premium of 1 a year on the notional outstanding, accrual included.
    expected_loss : Series
        The tranche's expected loss, as a fraction of it, by payment date in years.
    """

    par_spread: float
    protection_leg: float
    premium_leg: float
    expected_loss: pandas.Series


def _loss_unit(book: Book, defaulted: Array, width: float) -> float | None:
    """Choose the lattice's unit for a tranche `width` wide, or None where the engine's own is exact and cheap."""
    book, _ = book.without(defaulted & (book.lgd_sd == 0))
    total = float(book.loss @ book.count)
    if total == 0:
        return None
    unit = max(min(total / _POOL_POINTS, width / _TRANCHE_POINTS), total / _MOST_POINTS)
    shared = common_unit(book.obligor_loss[book.count > 0], unit / _MOST_LONGER_IF_EXACT)
    exact = book.count.sum() <= MOST_ENUMERATED or shared is not None
    return None if exact and not (book.lgd_sd.any() or book.lgds_move) else unit


def _payment_dates(maturity: float, frequency: int) -> Array:
    """Check the arguments and return the t_j, which are counted back from the maturity."""
    given = scalar("maturity", maturity)
    years = given.numbers()
    given.refuse((years <= 0) | (years > _MOST_YEARS), f"it must be a number of years above 0, at most {_MOST_YEARS}")
    if whole_number("frequency", frequency, 1) > _MOST_PAYMENTS_A_YEAR:
        raise DataError(f"frequency is {frequency:,}, past the limit of {_MOST_PAYMENTS_A_YEAR} payments a year.")
    payments = int(np.ceil(maturity * frequency - SAME_TIME))
    return maturity - np.arange(payments)[::-1] / frequency


def _price(dates: Array, expected_loss: Array, rate: float) -> TranchePrice:
    """Compute (2) and (3), from the t_j and the e_j."""
    lengths = np.diff(dates, prepend=0)
    new_loss = np.diff(expected_loss, prepend=0)
    discount_at_end = np.exp(-rate * dates)
    discount_at_middle = np.exp(-rate * (dates - lengths / 2))
    protection = float(discount_at_middle @ new_loss)
    premium = float(lengths @ (discount_at_end * (1 - expected_loss) + discount_at_middle * new_loss / 2))
    by_date = pandas.Series(expected_loss, pandas.Index(dates, name="years"))
    return TranchePrice(protection / premium, protection, premium, by_date)


def price_tranche(
    portfolio: Portfolio,
    attach: float,
    detach: float,
    *,
    rho: PerRow,
    hazard: PerRow | pandas.DataFrame = "hazard",
    cumulative_pd: pandas.DataFrame | None = None,
    maturity: float = 5,
    rate: float = 0.0,
    frequency: int = 4,
) -> TranchePrice:
    """Price a tranche from the loss distribution at each payment date.

    Name i defaults by time t with probability 1 - exp(-H_i(t)), where H_i is the integral of its hazard. Premiums are
    paid in arrears; defaults, and the premium accrued to them, are settled in the middle of their period. Recoveries
    do not amortise the senior tranche.

    Parameters
    ----------
    portfolio : DataFrame or int
        Columns ``exposure`` and, optionally, ``lgd`` (1 less the recovery), ``lgd_sd``, ``count`` and ``obligor``; or
        a number of names of exposure 1.
    attach, detach : float
        The tranche's bounds, as fractions of total exposure.
    rho : column name, array, Series or float
        Asset correlations.
    hazard : column name, array, Series, float or DataFrame
        Risk-neutral default intensities a year. A DataFrame on the portfolio's index is a curve for each name: its
        columns are times in years, and each hazard holds from the time before up to its own.
    cumulative_pd : DataFrame, optional
        In place of `hazard`: each name's probability of default by each column's time. Log survival is linear between
        the times. A curve of either kind must reach the maturity.
    maturity : float
        In years. If it is not a whole number of periods, the first is short.
    rate : float
        The continuously compounded discount rate.
    frequency : int
        Payments a year.

    Returns
    -------
    TranchePrice
        The ``par_spread``, the ``protection_leg`` and ``premium_leg`` for a notional of 1, and the tranche's
        ``expected_loss`` by payment date.

    Examples
    --------
    >>> names = pd.DataFrame({"exposure": [1], "lgd": 0.6, "count": 100, "hazard": 0.01})
    >>> round(1e4 * dc.loss.price_tranche(names, 0.03, 0.06, rho=0.3, rate=0.05).par_spread)
    474
    >>> curve = pd.DataFrame({2: [0.01], 5: [0.02]})
    >>> round(float(dc.loss.price_tranche(names, 0, 1, rho=0.3, hazard=curve).expected_loss[5]), 5)
    0.04613
    """
    book = Book.read(portfolio)
    low, high = tranche_bounds(book, scalar("attach", attach).values, scalar("detach", detach).values)
    rhos = book.agreed(book.option("rho", rho).correlations())
    book.require_same("rho", rhos)
    dates = _payment_dates(maturity, frequency)
    interest = scalar("rate", rate)
    interest.refuse(np.abs(interest.numbers()) >= 1, "give it as a fraction, not in percent (0.05 for 5%)")
    if cumulative_pd is None:
        pds = from_hazards(book, hazard, dates)
    elif isinstance(hazard, str) and hazard == "hazard":
        pds = from_cumulative(book, cumulative_pd, dates)
    else:
        raise DataError("hazard and cumulative_pd both give the default curves; pass only one.")
    loss_unit = _loss_unit(book, pds[:, 0] == 1, float(high - low))
    laws = (copula_losses(book, Cycle.gaussian(book.agreed(pd), rhos), "", loss_unit) for pd in pds.T)
    expected_loss = np.array([law.tranche_loss(attach, detach) for law in laws])  # (1)
    return _price(dates, expected_loss, rate)
