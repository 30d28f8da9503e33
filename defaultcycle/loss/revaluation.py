"""Losses in value from rating migration: the CreditMetrics model with one factor.

Number the ratings k from the best down to default, and let M be the migration matrix. An obligor with the rating r has
the asset return sqrt(rho) Z + sqrt(1 - rho) e, where Z and e are independent and standard normal. It ends in rating k
or a worse one if that return is below Phi^-1(M[r, k] + ... + M[r, default]). If its bond is worth V[k] at the horizon
in rating k, its loss is

    X = V[r] - V[the rating in which it ends].                                                                   (1)

Given Z the obligors are independent. This module reads the arguments and computes (1) for each end rating; the folder
`multinomial` finds the law of the sum. If only default changes a value, the model is the Gaussian copula of `copula`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError, UnusedInputWarning, warn
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.loss.bernoulli.engine import bernoulli_mixture
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.multinomial.engine import solve_multinomial
from defaultcycle.loss.multinomial.issuers import RatedIssuers, snap_to_decimal
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.migration.labels import key, rank
from defaultcycle.migration.matrices import as_matrix
from defaultcycle.migration.scale import UNKNOWN, RatingScale
from defaultcycle.tables.columns import aligned, as_frame, column, listing, show

_NAME = "Rating migration"


def _state(label: Any, states: list[Any]) -> int:
    """Find a rating among a matrix's `states`, however it spells an agency's grade or default; else `UNKNOWN`."""
    keys, ranks = [key(state) for state in states], [rank(state) for state in states]
    if key(label) in keys:
        return keys.index(key(label))
    if rank(label) is not None:
        return ranks.index(rank(label)) if ranks.count(rank(label)) == 1 else UNKNOWN
    scale = RatingScale.of([label, "D"], "D")
    return len(states) - 1 if scale.positions[label] == scale.default else UNKNOWN


def _ratings(book: Book, rating: PerRow, matrix: pandas.DataFrame) -> Array:
    """Return each row's present rating r, as a position in the matrix."""
    states, given = list(matrix.columns), book.option("rating", rating)
    codes, labels = pandas.factorize(given.labels())
    found = np.array([_state(label, states) for label in labels])[codes]
    given.refuse(found == UNKNOWN, f"the matrix has no such rating, only {listing(states)}")
    empty = matrix.isna().any(axis=1).to_numpy()
    given.refuse(empty[found], "the matrix has no observations for it; merge that grade with a neighbour")
    return np.asarray(found)


def _values(values: Any, rows: pandas.Index, states: list[Any], needed: Array) -> Array:
    """Check the table `values`, and return V by row and state. It is 0 in the states that are not `needed`."""
    table = as_frame(values)
    if not isinstance(table, pandas.DataFrame):
        raise DataError(
            "values must be a DataFrame on the portfolio's index, with a column for each end rating and for default, "
            f"not {type(values).__name__}. migration.bond_values makes one."
        )
    if lacking := list(rows.difference(table.index, sort=False)):
        raise DataError(f"values has no row {listing(lacking)}; give it the portfolio's index.")
    table = aligned("values", table, rows)
    out = np.zeros((len(rows), len(states)))
    for at in np.flatnonzero(needed):
        names = [name for name in table.columns if key(name) == key(states[at])]
        names = names or [name for name in table.columns if _state(name, states) == at]
        if not names:
            raise DataError(
                f"values has no column for the rating {show(states[at])}, which the portfolio can reach; "
                f"its columns are {listing(table.columns)}."
            )
        if len(names) > 1:
            raise DataError(f"values has the columns {listing(names)} for the one rating {show(states[at])}; keep one.")
        try:
            out[:, at] = column(table, names[0], "values").numbers()
        except DataError as error:
            raise DataError(f"In values: {error}") from None
    return out


def _notes(book: Book, in_default: Array) -> list[str]:
    """Return the summary's notes, and warn of a column that is not used."""
    notes = ["Losses are from the value at the present rating; gains are negative losses."]
    if defaulted := int(book.count @ in_default):
        notes.append(f"Bonds in default already ({defaulted:,}) stay at their value in default, and lose no more.")
    if book.lgd_sd.any():
        notes.append("The value in default is taken as fixed: 'lgd_sd' is not used, so recovery risk is left out.")
        warn(UnusedInputWarning(notes[-1], name="lgd_sd"))
    return notes


def rating_migration(
    portfolio: Portfolio, matrix: Any, *, rho: PerRow, values: pandas.DataFrame, rating: PerRow = "rating"
) -> LossDistribution:
    """The distribution of the loss in value from migration and default, as in CreditMetrics, without simulation.

    An obligor's asset return sqrt(rho) z + sqrt(1 - rho) e is cut at the thresholds that give its row of the matrix.
    A bond loses its value at its present rating less its value at the rating in which it ends, so a gain is a negative
    loss, and a bond that is in default already loses no more. The result is exact for a few bonds or where the losses
    share a usable unit, and else VaR and ES are within 0.1%.

    Parameters
    ----------
    portfolio : DataFrame
        Columns ``rating`` and, optionally, ``count`` and ``obligor``. Rows with the same ``obligor`` migrate together.
        ``exposure`` serves only the summary and tranches; without it, the value at the present rating does.
    matrix : DataFrame
        Migration probabilities up to the horizon, from the row's rating to the column's.
    rho : column name, array, Series or float
        Asset correlations (not loadings) in [0, 1).
    values : DataFrame
        One bond's value at the horizon, in money: on the portfolio's index, with a column for each end rating and for
        default. `migration.bond_values` makes one.
    rating : column name, array or Series
        The present ratings.

    Returns
    -------
    LossDistribution
        The portfolio's loss in value, in the money of `values`.

    References
    ----------
    Gupton, Finger and Bhatia (1997), CreditMetrics: Technical Document.

    Examples
    --------
    >>> matrix = pd.DataFrame([[0.9, 0.09, 0.01], [0.1, 0.85, 0.05]], ["A", "B"], ["A", "B", "D"])
    >>> values = pd.DataFrame({"A": [105, 104], "B": [100, 101], "D": [50, 40]})
    >>> losses = dc.loss.rating_migration(pd.DataFrame({"rating": ["A", "B"]}), matrix, rho=0.2, values=values)
    >>> losses.ppf(0.01), losses.value_at_risk(0.99)
    (-3.0, 61.0)
    """
    frame = as_frame(portfolio)
    if not isinstance(frame, pandas.DataFrame):
        raise DataError(f"The portfolio must be a DataFrame with a 'rating' column, not {type(portfolio).__name__}.")
    has_exposure = "exposure" in frame.columns
    book = Book.read(frame if has_exposure else frame.assign(exposure=0.0)).with_constant_lgds("rating_migration")
    table = as_matrix(matrix)
    states, probabilities = list(table.columns), table.fillna(0).to_numpy()
    start, rhos = _ratings(book, rating, table), book.option("rho", rho).correlations()
    cure = "An obligor's rows migrate together, so give them one value"
    book.require_same("rating", np.array(states, dtype=object)[start], cure)
    book.require_same("rho", rhos, cure)

    possible = probabilities[start] > 0  # rows by states, as are `value` and `loss`
    needed = possible.any(axis=0) | np.isin(np.arange(len(states)), start)
    value = _values(values, frame.index, states, needed)
    present = value[np.arange(len(start)), start]
    loss = snap_to_decimal(present[:, None] - value, np.abs(value).max(axis=1, keepdims=True))  # (1)
    loss = np.where(possible, loss, 0)
    if not has_exposure:
        book = replace(book, exposure=np.abs(present))

    notes = _notes(book, in_default=start == len(states) - 1)
    if loss[:, :-1].any() or np.any(loss < 0):
        solution = solve_multinomial(RatedIssuers(book.count, loss, probabilities, start, rhos), book.representative)
    else:  # Only default loses anything.
        loans = replace(book, exposure=loss[:, -1], lgd=np.ones(len(start)), lgd_sd=np.zeros(len(start)))
        solution = bernoulli_mixture(loans, Cycle.gaussian(probabilities[start, -1], rhos), _NAME).solution
    return LossDistribution(_NAME, book, solution).with_notes(*notes)
