"""The value of fixed-coupon bonds in one year, in each rating: the revaluation step of CreditMetrics.

The horizon is one year from today. Let f_r(t) be the forward zero rate of the rating r for t years after the horizon.
A payment c_k that is due s_k years from today is discounted over t_k = max(s_k - 1, 0) years, so a bond is worth

    sum over k of c_k / (1 + f_r(t_k))^t_k    in the rating r,                                                  (1)
    face value (1 - LGD)                      in default.                                                       (2)
"""

import re
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, ExtrapolationWarning, warn
from defaultcycle.migration.labels import key, rank
from defaultcycle.tables.columns import Column, as_frame, column, listing
from defaultcycle.tables.fields import given_or_default, with_standard_names
from defaultcycle.tables.schema import BOOK

#: A term in years, as in 2, 0.5, "2y" or "Year 2".
_TERM = re.compile(r"(?:y|year)?[ _]?(\d+(?:\.\d+)?) ?(?:y|yr|yrs|years?)?")
#: A longer maturity is a calendar year, or is in months or days.
_LONGEST_MATURITY = 150


def _curves(forward_curves: Any) -> tuple[pandas.DataFrame, Array]:
    """Check the forward curves. Return their rates, as ratings by increasing terms, and those terms in years."""
    if not isinstance(forward_curves, pandas.DataFrame) or forward_curves.empty:
        raise DataError("forward_curves must be a DataFrame with a row for each rating and a column for each year.")
    table = forward_curves.T if all(map(rank, forward_curves.columns)) else forward_curves
    matches = [_TERM.fullmatch(key(label)) for label in table.columns]
    terms = np.array([float(match[1]) for match in matches if match])
    if len(set(terms)) < len(matches):
        raise DataError(
            f"The columns of forward_curves are {listing(table.columns)}; they must be distinct numbers of years "
            "after the horizon, with the ratings as the index."
        )
    if table.columns.equals(pandas.RangeIndex(len(terms))):  # unlabelled
        terms += 1
    if len(set(map(key, table.index))) < len(table):
        raise DataError(f"forward_curves has a rating twice among {listing(table.index)}; keep one curve for each.")
    rates = {}
    for at in np.argsort(terms):
        given = Column(str(table.columns[at]), table.iloc[:, at].to_numpy(), table.index)
        rates[at] = given.numbers()
        given.refuse(np.abs(rates[at]) >= 1, "give forward rates as fractions, not in percent (0.05 for 5%)")
    return pandas.DataFrame(rates, table.index), np.sort(terms)


def bond_values(portfolio: Any, forward_curves: pandas.DataFrame) -> pandas.DataFrame:
    """Each bond's value in one year, for each rating in which it may end and for default.

    The value in rating r is what is paid within the year, plus sum_t payment_t / (1 + f_r(t))^t over the payments due
    t years after that. Coupons are annual, counted back from maturity. In default it is exposure (1 - lgd).

    Parameters
    ----------
    portfolio : DataFrame
        Columns ``exposure`` (the face value), ``coupon`` (a fraction of it), ``maturity`` (years from today) and
        ``lgd``, which is 1 if absent.
    forward_curves : DataFrame
        Zero rates one year forward, in fractions, compounded annually: a row for each rating, and a column for each
        term in years after the horizon. They are linear between terms and flat outside; going past the last warns.

    Returns
    -------
    DataFrame
        On the portfolio's index, with a column for each curve and ``"D"``: the `values` of `loss.rating_migration`.

    References
    ----------
    Gupton, Finger and Bhatia (1997), CreditMetrics: Technical Document.

    Examples
    --------
    >>> curves = pd.DataFrame([[0.0372, 0.0432], [0.0605, 0.0702]], ["A", "B"], [1, 2])
    >>> bonds = pd.DataFrame({"exposure": [100], "coupon": 0.05, "maturity": 3, "lgd": 0.4887})
    >>> dc.migration.bond_values(bonds, curves).round(2).to_dict("records")
    [{'A': 106.3, 'B': 101.39, 'D': 51.13}]
    """
    frame, where = as_frame(portfolio), "the portfolio"
    if not isinstance(frame, pandas.DataFrame):
        raise DataError("The portfolio must be a DataFrame with the columns 'exposure', 'coupon' and 'maturity'.")
    frame = with_standard_names(frame, BOOK, where)
    face = column(frame, "exposure", where).amounts()
    coupon = column(frame, "coupon", where).fractions()
    given = column(frame, "maturity", where)
    maturity = given.amounts()
    given.refuse((maturity == 0) | (maturity > _LONGEST_MATURITY), "it must be the number of years left, above 0")
    lgd = given_or_default(frame, BOOK["lgd"], where).fractions()
    curves, terms = _curves(forward_curves)
    if (longest := maturity.max(initial=0)) - 1 > terms[-1]:
        warn(
            ExtrapolationWarning(
                f"The forward curves end {terms[-1]:g} years after the horizon, but payments run to {longest - 1:g}. "
                "The last rate is used beyond.",
                quantity="term",
                limit=float(terms[-1]),
            )
        )

    values = np.zeros((len(frame), len(curves)))
    for before_maturity in range(int(np.ceil(longest))):  # (1), a payment at a time, from the last one back
        due = maturity - before_maturity
        payment = np.where(due > 0, coupon + 1 if before_maturity == 0 else coupon, 0)
        term = np.maximum(due - 1, 0)
        for at, curve in enumerate(curves.to_numpy()):
            values[:, at] += face * payment / (1 + np.interp(term, terms, curve)) ** term
    table = pandas.DataFrame(values, frame.index, list(curves.index))
    # A scale of letters can have a grade D.
    default = "default" if "d" in map(key, curves.index) else "D"
    table[default] = face * (1 - lgd)  # (2)
    return table
