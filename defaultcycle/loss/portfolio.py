"""A portfolio as the engines read it.

A row stands for `count` identical obligors. Each loses S = exposure x LGD on default, where the LGD is fixed or, if
`lgd_sd` is above 0, beta-distributed and independent of all else. With `lgd_cycle` its mean moves with the cycle.
Rows with the same ``obligor`` share its asset
return: they default together, unless their PDs differ (``tiers.py``).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas
from scipy import sparse

from defaultcycle._typing import Array, PerRow
from defaultcycle.distributions.frye_jacobs import moves
from defaultcycle.errors import DataError, PlausibilityWarning, warn
from defaultcycle.tables.columns import Column, as_frame, column, distinct, listing, per_row, show, whole_number
from defaultcycle.tables.fields import checked, given_or_default, with_standard_names
from defaultcycle.tables.schema import BOOK

#: A DataFrame of loans, or a number of loans of exposure 1.
Portfolio: TypeAlias = Any

#: The engines hold a few hundred bytes a row, so this many take some gigabytes.
MAX_ROWS = 10_000_000
_WHERE = "the portfolio"
#: An obligor's values agree if they differ by no more than this, relatively: rounding, and no real difference.
_AGREE = 1e-9


@dataclass(frozen=True)
class Book:
    """The checked columns of a portfolio, one entry a row.

    `representative` is the position of the first row of each row's obligor, or None if no rows share one.

    The last two fields are set only on the books that `obligors` makes for the engines. There a row with
    `facility[row] >= 0` loses the sum of one obligor's `facilities`, and contributes what that one of them does.
    """

    frame: pandas.DataFrame
    exposure: Array
    lgd: Array
    lgd_sd: Array
    count: Array
    representative: Array | None = None
    lgd_cycle: Array = field(default_factory=lambda: np.zeros(1))
    facilities: "Book | None" = None
    facility: Array | None = None

    @classmethod
    def read(cls, portfolio: Portfolio) -> "Book":
        """Check a user's portfolio, and fill in the columns that it lacks. A `Book` has been checked already."""
        if isinstance(portfolio, Book):
            return portfolio
        portfolio = as_frame(portfolio)
        if isinstance(portfolio, Integral):
            rows = whole_number("The number of loans", portfolio, 1)
        elif isinstance(portfolio, pandas.DataFrame):
            rows = len(portfolio)
        else:
            raise DataError(
                "A portfolio is a DataFrame with an 'exposure' column, or a number of loans of exposure 1, "
                f"not {type(portfolio).__name__}."
            )
        if rows == 0:
            raise DataError("The portfolio is empty: it has no rows.")
        if rows > MAX_ROWS:
            raise DataError(
                f"The portfolio has {rows:,} rows, past the limit of {MAX_ROWS:,}. "
                "Put identical loans in one row with a 'count' column."
            )
        # A copy, so that results computed later do not change when the caller edits the table.
        frame = pandas.DataFrame({"exposure": np.ones(rows)}) if isinstance(portfolio, Integral) else portfolio
        frame = with_standard_names(frame, BOOK, _WHERE)
        is_exposed = _is_exposed(frame)
        exposure, lgd, lgd_sd, count = (
            np.broadcast_to(values, rows) if len(values) < rows else values
            for values in (
                _numbers(frame, name, is_exposed if "lgd" in name else True)
                for name in ("exposure", "lgd", "lgd_sd", "count")
            )
        )
        if "lgd_sd" in frame.columns:
            too_wide = (lgd_sd > 0) & (lgd_sd**2 >= lgd * (1 - lgd))
            column(frame, "lgd_sd").refuse(too_wide, "a beta-distributed LGD needs lgd_sd below sqrt(lgd * (1 - lgd))")
        _check_labels(frame)
        book = cls(
            frame,
            exposure,
            lgd,
            lgd_sd,
            count,
            _representatives(frame, count),
            np.broadcast_to(_numbers(frame, "lgd_cycle", is_exposed), rows),
        )
        cure = "A count is a number of identical obligors, each with all of these rows; give them one count"
        book.require_same("count", count, cure)
        return book

    def require_same(self, name: str, values: Any, cure: str = "") -> None:
        """Raise a `DataError` if `values` differ between rows of one obligor.

        `values` has a number, a label or a vector for each row. The message calls it `name`.
        """
        if self.representative is None:
            return
        rows = np.flatnonzero(self.representative != np.arange(len(self.representative)))
        values = values if sparse.issparse(values) else np.asarray(values)
        own, first = values[rows], values[self.representative[rows]]
        if sparse.issparse(values):
            own, first = own.toarray(), first.toarray()
        if own.dtype.kind == "f":
            differs = ~np.isclose(own, first, rtol=_AGREE, atol=0, equal_nan=True)
        else:
            codes = pandas.factorize(np.stack([own, first]).ravel())[0].reshape(2, *own.shape)  # missing labels agree
            differs = codes[0] != codes[1]
        if not differs.any():
            return
        where = tuple(np.argwhere(differs)[0])
        row, labels = rows[where[0]], self.frame.index
        obligor = column(self.frame, "obligor").values[row]
        more = len(np.unique(self.representative[rows[np.nonzero(differs)[0]]])) - 1
        others = f" (and so do {more} more)" if more > 1 else " (and so does 1 more)" if more else ""
        cure = cure or "An obligor's rows share its asset return, so give them one value"
        raise DataError(
            f"Obligor {show(obligor)} has two values of {name}{others}: {show(first[where])} in row "
            f"{labels[self.representative[row]]} and {show(own[where])} in row {labels[row]}. {cure}, or different "
            "obligors."
        )

    def agreed(self, values: Array) -> Array:
        """Return `values`, but for a row that differs only by rounding from its obligor's first, that one's."""
        if self.representative is None:
            return values
        first = values[self.representative]
        return np.where(np.isclose(values, first, rtol=_AGREE, atol=0), first, values)

    def split_by(self, values: Array) -> "Book":
        """Return the book in which only those rows of an obligor that have the same `values` stay together."""
        if self.representative is None:
            return self
        code, first = distinct(self.representative, values)
        return replace(self, representative=first[code])

    def take(self, rows: Array) -> "Book":
        """Return some rows, each as an obligor of its own."""
        return Book(self.frame.iloc[rows], self.exposure[rows], self.lgd[rows], self.lgd_sd[rows], self.count[rows])

    def without(self, rows: Array) -> tuple["Book", Array]:
        """Return the book with a count of 0 in the flagged `rows`, and by row the loss on default that this removes."""
        return replace(self, count=np.where(rows, 0, self.count)), np.where(rows, self.count * self.loss, 0)

    @property
    def lgds_move(self) -> bool:
        """Whether some loan's LGD moves with the cycle."""
        return bool(self.lgd_cycle.any() and moves(self.lgd, self.lgd_cycle).any())

    def with_constant_lgds(self, engine: str) -> "Book":
        """Return the book for an `engine` that cannot move LGDs with the cycle, or refuse it if it asks for that."""
        if self.lgds_move:
            raise DataError(
                f"The portfolio has lgd_cycle, which {engine} cannot take. Use gaussian_copula, large_portfolio or an "
                "outlook's loss_distribution; or set it to 0."
            )
        return self

    @cached_property
    def loss(self) -> Array:
        """E S, one loan's mean loss on default."""
        return np.asarray(self.exposure * self.lgd)

    @cached_property
    def obligor_loss(self) -> Array:
        """The mean loss on default of each row's obligor, over all of its rows."""
        return (
            self.loss
            if self.representative is None
            else np.bincount(self.representative, self.loss)[self.representative]
        )

    @cached_property
    def loss_variance(self) -> Array:
        """Var S, the variance of one loan's loss on default."""
        return np.asarray((self.exposure * self.lgd_sd) ** 2)

    @cached_property
    def loss_square(self) -> Array:
        """E S^2, the mean square of one loan's loss on default."""
        return np.asarray(self.loss**2 + self.loss_variance)

    @cached_property
    def largest_loss(self) -> Array:
        """The most that one loan can lose."""
        return np.where(self.lgd_sd > 0, self.exposure, self.loss)

    @cached_property
    def holders(self) -> Array:
        """The number of obligors behind a row's contribution: `count`, but for a row that stands for a facility."""
        if self.facilities is None or self.facility is None:
            return self.count
        return np.where(self.facility >= 0, self.facilities.count[self.facility], self.count)

    @property
    def plain(self) -> Array:
        """Whether a row is one loan with a fixed loss."""
        return np.asarray((self.count == 1) & (self.lgd_sd == 0))

    @property
    def total_exposure(self) -> float:
        """The exposure of all the loans, counts included."""
        return float(self.exposure @ self.count)

    def given(self, name: str) -> Column:
        """Return a field of the schema as the user gave it or, if it is absent, one value: its default."""
        return given_or_default(self.frame, BOOK[name], _WHERE)

    def numbers(self, name: str, matters: Array | bool = True) -> Array:
        """Return a numeric field, checked. It may be blank in a row for which it does not matter."""
        return _numbers(self.frame, name, matters)

    def option(self, name: str, value: PerRow) -> Column:
        """Read the argument `name`, which is a column's name, one value for all rows, or a value for each."""
        return per_row(name, value, self.frame.index, self.frame, _WHERE)


def _numbers(frame: pandas.DataFrame, name: str, matters: Array | bool = True) -> Array:
    return checked(given_or_default(frame, BOOK[name], _WHERE), BOOK[name], matters)


def _is_exposed(frame: pandas.DataFrame) -> Array:
    """Flag the rows that have an exposure or a commitment. The others may have a blank LGD."""
    undrawn = given_or_default(frame, BOOK["undrawn"], _WHERE).values
    return np.asarray(
        (_numbers(frame, "exposure") > 0)
        | (pandas.notna(undrawn) & (pandas.Series(undrawn) != 0).to_numpy(bool, na_value=False))
    )


def _check_labels(frame: pandas.DataFrame) -> None:
    """Warn of several currencies, and refuse an index level of obligors that would be ignored for its spelling."""
    labels = column(frame, "currency").values if "currency" in frame.columns else np.empty(0)
    currencies = {str(label).strip().upper() for label in pandas.unique(labels) if pandas.notna(label)} - {""}
    if len(currencies) > 1:
        message = (
            f"The portfolio has the currencies {listing(sorted(currencies))}, and its amounts are added up as they "
            "are. Convert them to one; if they are converted already, remove that column."
        )
        warn(PlausibilityWarning(message, check="currencies"))
    if "obligor" not in frame.columns and "obligor" not in frame.index.names:
        for name in (name for name in frame.index.names if str(name).strip().lower() == "obligor"):
            raise DataError(f"Index level {name!r} of the portfolio would be ignored; rename it to 'obligor'.")


def _representatives(frame: pandas.DataFrame, count: Array) -> Array | None:
    """Find the first row of each row's obligor. A row with a missing or blank label, or a count of 0, is alone."""
    if "obligor" not in frame.columns and "obligor" not in frame.index.names:
        return None
    codes, labels = pandas.factorize(column(frame, "obligor", _WHERE).values)
    alone = (codes < 0) | (count == 0)
    if labels.dtype == object:
        alone |= np.isin(codes, np.flatnonzero([isinstance(label, str) and not label.strip() for label in labels]))
    obligor, first = distinct(np.where(alone, len(labels) + np.arange(len(codes)), codes))
    return None if len(first) == len(codes) else np.asarray(first[obligor])
