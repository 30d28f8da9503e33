"""A portfolio as the engines read it."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.tables.columns import Column, column, per_row, whole_number

#: A DataFrame of loans, or a number of loans of exposure 1.
Portfolio: TypeAlias = Any

MAX_ROWS = 10_000_000
_WHERE = "the portfolio"


@dataclass(frozen=True)
class Book:
    """The checked columns of a portfolio, one entry a row."""

    frame: pandas.DataFrame
    exposure: Array
    lgd: Array
    lgd_sd: Array
    count: Array

    @classmethod
    def read(cls, portfolio: Portfolio) -> "Book":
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
        frame = pandas.DataFrame({"exposure": np.ones(rows)}) if isinstance(portfolio, Integral) else portfolio.copy()
        exposure = column(frame, "exposure", _WHERE).amounts()
        for name in frame.columns:
            meant = str(name).strip().lower()
            if meant in ("lgd", "lgd_sd", "count") and meant not in frame.columns:
                raise DataError(f"Column {name!r} of the portfolio would be ignored; rename it to {meant!r}.")
        lgd = column(frame, "lgd", _WHERE).fractions() if "lgd" in frame.columns else np.ones(rows)
        count = column(frame, "count", _WHERE).counts() if "count" in frame.columns else np.ones(rows)
        lgd_sd = np.zeros(rows)
        if "lgd_sd" in frame.columns:
            spread = column(frame, "lgd_sd", _WHERE)
            lgd_sd = spread.fractions()
            too_wide = (lgd_sd > 0) & (lgd_sd**2 >= lgd * (1 - lgd))
            spread.refuse(too_wide, "a beta-distributed LGD needs lgd_sd below sqrt(lgd * (1 - lgd))")
        return cls(frame, exposure, lgd, lgd_sd, count)

    @cached_property
    def loss(self) -> Array:
        """One obligor's mean loss on default."""
        return np.asarray(self.exposure * self.lgd)

    @cached_property
    def loss_square(self) -> Array:
        """The mean square of one obligor's loss on default."""
        return np.asarray(self.loss**2 + (self.exposure * self.lgd_sd) ** 2)

    @property
    def plain(self) -> Array:
        """Whether a row is one loan with a fixed loss."""
        return np.asarray((self.count == 1) & (self.lgd_sd == 0))

    @property
    def total_exposure(self) -> float:
        return float(self.exposure @ self.count)

    def option(self, name: str, value: PerRow) -> Column:
        return per_row(name, value, self.frame.index, self.frame, _WHERE)
