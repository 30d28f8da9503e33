"""Migration matrices: their standard form, their roots, and their shift with the cycle.

In standard form a matrix M is square and in fractions. Its states run from the best grade to the worst and then
default, which is absorbing. M[i, j] is the probability of moving from i to j in one period.

Withdrawn ratings are taken as uninformative censoring. With w_i the rate of withdrawal from i, a published rate becomes

    M[i, j] = rate[i, j] / (1 - w_i).                                                                           (1)

The matrix for 1/k of a period is the principal root M^(1/k), which may have negative entries. Each row x of it is
replaced by its Euclidean projection on the probability simplex. With x_(1) >= x_(2) >= ... its sorted entries, that is

    max(x - t, 0),    where t = max over n of (x_(1) + ... + x_(n) - 1) / n.                                    (2)

In the one-factor model an obligor's asset return is sqrt(rho) z + sqrt(1 - rho) e, with z and e standard normal. It
ends in state j or a worse one if that is below Phi^-1(C[i, j]), where C[i, j] is the sum of M[i, j:]. So given z,

    C[i, j](z) = Phi((Phi^-1(C[i, j]) - sqrt(rho) z) / sqrt(1 - rho)).                                          (3)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas
from scipy import linalg

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, RepairWarning, UnobservedRatingWarning, WithdrawalWarning, warn
from defaultcycle.migration.labels import WITHDRAWN, key
from defaultcycle.migration.scale import GONE, RatingScale
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.tables.columns import Column, listing, scalar, show, whole_number

#: How far a row may be from a whole: published rates are rounded, often to a tenth of a percent each.
ROUNDING = 0.003
#: A table with a row sum above this, which is nearer to 100 than to 1, is meant to be in percent.
_LEAST_PERCENT_SUM = 50
#: A root warns if an entry, or one of the compounded matrix, is off by more than a percentage point.
_NOTABLE_REPAIR = 0.01
#: A repair is rounded to so many decimals, so that a valid root reports 0 and not its floating-point error.
_REPAIR_DECIMALS = 12


def row_shares(values: Array) -> Array:
    """Divide each row by its sum. A row of zeros, which has no observations, becomes NaN."""
    sums = values.sum(axis=1, keepdims=True)
    return np.asarray(values / np.where(sums > 0, sums, np.nan))


def stochastic(table: pandas.DataFrame, what: str) -> pandas.DataFrame:
    """Scale rows in fractions or percent to sum to 1, and refuse any that is off by more than rounding.

    Empty rows become NaN. `what` names the table in messages.
    """
    values = np.array(table, dtype=object)
    empty = np.all(pandas.isna(values), axis=1)
    values[empty] = 0
    try:
        values = np.column_stack([Column(str(n), c, table.index).amounts() for n, c in zip(table.columns, values.T)])
    except DataError as error:
        raise DataError(f"In {what}: {error}") from None
    sums = values.sum(axis=1)
    whole = 100 if np.any(np.abs(sums / 100 - 1) <= ROUNDING) or sums.max() > _LEAST_PERCENT_SUM else 1
    is_unit_row = (sums == 1) & (values.max(axis=1) == 1)  # Tables in percent may write default's row so.
    off = (sums > 0) & (np.abs(sums / whole - 1) > ROUNDING) & ~is_unit_row
    if off.any():
        raise DataError(
            f"In {what}, row {show(table.index[np.argmax(off)])} sums to {sums[np.argmax(off)]:.6g}, not {whole}. "
            "Rows are the rating at the start. Divide counts, or rows without their withdrawals, by their sum."
        )
    return pandas.DataFrame(row_shares(values), table.index, table.columns)


def as_matrix(matrix: Any, what: str = "the matrix", default: Any = None) -> pandas.DataFrame:
    """Put a matrix into standard form. Its rows and columns are matched by name.

    Columns that mean default are added up. Withdrawals are removed by (1), with a warning. The default
    row may be absent or empty. Any other empty row, a grade without observations, is NaN.
    """
    if np.ndim(matrix) != 2 or np.shape(matrix)[1] < 2:
        raise DataError(f"{what.capitalize()} must have a row for each grade and a column for each grade and default.")
    table = pandas.DataFrame(matrix)
    rows, columns = list(table.index), list(table.columns)
    mismatch = DataError(
        f"The labels of {what} do not match: its rows are {listing(rows)} and its columns {listing(columns)}. "
        "Each grade needs one of each; only the rows of default and of withdrawals may be left out."
    )
    if not table.columns.is_unique or not set(map(key, rows)) <= set(map(key, [*columns, *WITHDRAWN])):
        raise mismatch
    table = stochastic(table, what)

    # If no label says which state is default, it is the one without a row, else the last that nobody leaves.
    diagonal = {key(label): row[row.index.map(key) == key(label)].sum(skipna=False) for label, row in table.iterrows()}
    without_row = [label for label in columns if key(label) not in diagonal]
    absorbing = [label for label in columns if not diagonal.get(key(label), 0) < 1]
    scale = RatingScale.of(columns, default, order=columns, absorbing=without_row or absorbing[-1:] or columns[-1:])

    origin = scale.codes(table.index.to_numpy())
    target = scale.codes(table.columns.to_numpy())
    graded = (origin >= 0) & (origin < scale.default)
    if sorted(origin[graded]) != list(range(scale.default)):
        raise mismatch
    values = table.to_numpy() @ (target[:, None] == np.arange(len(scale.states)))  # the given rows by states
    if np.any(values[origin == scale.default, :-1] > 0):
        raise DataError(f"In {what}, default ({show(scale.states[-1])}) is not absorbing: its row must stay in it.")

    withdrawn = np.nanmax(table.to_numpy()[graded][:, target == GONE].sum(axis=1), initial=0)
    if withdrawn > 0:
        warn(
            WithdrawalWarning(
                f"Withdrawals ({listing(table.columns[target == GONE])}, up to {withdrawn:.1%} of a row) are removed "
                f"from {what}, and each row is rescaled to add up to 1.",
                share=float(withdrawn),
            )
        )
        values = row_shares(values)  # (1)
    scale.warn_of([label for label in absorbing if isinstance(label, str) and diagonal[key(label)] == 1])
    square = np.eye(len(scale.states))
    square[origin[graded]] = values[graded]
    return pandas.DataFrame(square, scale.states, scale.states)


def warn_of_unobserved(matrix: pandas.DataFrame) -> None:
    """Warn of the grades whose rows are NaN."""
    if len(empty := matrix.index[matrix.isna().any(axis=1)]):
        warn(UnobservedRatingWarning(f"There are no observations of rating {listing(empty)}.", ratings=empty.tolist()))


def _complete(matrix: Any) -> pandas.DataFrame:
    """Put a matrix into standard form, and refuse it if a grade has no observations."""
    table = as_matrix(matrix)
    if table.isna().to_numpy().any():
        empty = table.index[table.isna().any(axis=1)]
        raise DataError(f"The matrix has no observations for {listing(empty)}; merge that grade with a neighbour.")
    return table


@dataclass(frozen=True)
class Root:
    """A valid `matrix` for a shorter period.

    Attributes
    ----------
    matrix : DataFrame
        The migration probabilities for the shorter period, from the best grade to the worst and then default.
    repair : float
        The largest change to an entry of the exact root that made it valid; 0 if it was.
    error : float
        The largest difference between the matrix, compounded again, and the one given.
    """

    matrix: pandas.DataFrame
    repair: float
    error: float


def _nearest_probabilities(row: Array) -> Array:
    """Compute (2), the projection of a row on the probability simplex."""
    descending = np.sort(row)[::-1]
    t = np.max((np.cumsum(descending) - 1) / np.arange(1, len(row) + 1))
    return np.asarray(np.maximum(row - t, 0))


def root(matrix: Any, periods: int) -> Root:
    """The migration matrix for one of `periods` equal parts of the matrix's period.

    The principal root often has small negative entries. Each such row is replaced by the nearest probabilities
    (Kreinin and Sidelnikova, 2001), and the result says by how much. A repair above 0.01 warns.

    Parameters
    ----------
    matrix : DataFrame or array
        Migration rates in fractions or percent, with a row for each rating at the start. The default row may be absent.
    periods : int
        The number of parts: 4 turns a yearly matrix into a quarterly one.

    Returns
    -------
    Root
        With the new ``matrix``, the size of its ``repair``, and the ``error`` left when it is compounded again.

    Examples
    --------
    >>> quarterly = dc.migration.root([[0.9, 0.1, 0], [0.05, 0.85, 0.1], [0, 0, 1]], 4)
    >>> float(quarterly.matrix.min().min()), round(quarterly.repair, 4)
    (0.0, 0.0011)
    """
    table = _complete(matrix)
    periods = whole_number("periods", periods, 1)
    exact = linalg.fractional_matrix_power(table.to_numpy(), 1 / periods)
    if not np.isfinite(exact).all():
        raise DataError("The matrix is singular and has no root.")
    valid = np.array([_nearest_probabilities(row) for row in exact.real])
    valid[-1] = table.iloc[-1]
    repair = float(np.abs(valid - exact).max().round(_REPAIR_DECIMALS))
    error = float(np.abs(np.linalg.matrix_power(valid, periods) - table.to_numpy()).max())
    if max(repair, error) > _NOTABLE_REPAIR:
        warn(
            RepairWarning(
                f"The matrix has no root close to valid: the repair is {repair:.3g}, and compounding errs by "
                f"{error:.3g}.",
                size=repair,
            )
        )
    return Root(pandas.DataFrame(valid, table.index, table.columns), repair, error)


def shift(matrix: Any, z: float, rho: float) -> pandas.DataFrame:
    """The migration matrix given the factor z (low is bad), as in Belkin, Suchower and Forest (1998).

    The probability P of ending in a grade or a worse one becomes Phi((Phi^-1(P) - sqrt(rho) z) / sqrt(1 - rho)). Agency
    grades are put in order; any others must run from best to worst. Averaged over z, the result is the matrix given.

    Parameters
    ----------
    matrix : DataFrame or array
        Long-run migration rates in fractions or percent, with a row for each rating at the start.
    z : float
        The systematic factor, in standard deviations.
    rho : float
        The asset correlation.

    Returns
    -------
    DataFrame
        The conditional matrix: square and in fractions, from the best grade to the worst and then default.

    Examples
    --------
    >>> dc.migration.shift([[0.98, 0.02]], z=-2, rho=0.12).iloc[0].round(4).tolist()
    [0.9266, 0.0734]
    """
    table = _complete(matrix)
    rho = float(scalar("rho", rho).correlations())
    cumulative = np.cumsum(table.to_numpy()[:, ::-1], axis=1)[:, ::-1]
    thresholds = ndtri(cumulative / cumulative[:, :1])  # The division makes the first column exactly 1.
    given_z = ndtr((thresholds - np.sqrt(rho) * scalar("z", z).numbers()) / np.sqrt(1 - rho))  # (3)
    strictly_worse = np.pad(given_z[:, 1:], [(0, 0), (0, 1)])
    return pandas.DataFrame(given_z - strictly_worse, table.index, table.columns)
