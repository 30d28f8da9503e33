"""Loans as a law reads them: their columns, their own PDs, and the regressors that a model makes of those columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.tables.columns import distinct

#: The distance between knots on the probit scale. A cubic spline in the own PD then errs by about 1e-8 of a PD.
_KNOT_SPACING = 0.125
#: The knots beyond the range on each side, which keep a spline as exact at the range's ends as in its middle.
SPARE_KNOTS = 2


@dataclass(frozen=True)
class Loans:
    """A row for each loan, or for each homogeneous group."""

    #: The portfolio's columns that the law reads.
    rows: pandas.DataFrame
    #: Each row's own long-run PD, if the user gave any.
    pd: Array | None = None
    #: The number of periods over which `pd` is cumulative.
    pd_periods: int = 1
    #: Which rows are in default by their rating. Homogeneous groups never are.
    rated_default: Array | bool = False

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def in_default(self) -> Array:
        """Whether each row is in default already, by its rating or by an own PD of 1."""
        return np.broadcast_to(self.rated_default | (self.pd is not None and self.pd == 1), len(self))

    @property
    def covariates(self) -> list[Array]:
        """The columns whose values make up a covariate pattern. The first is constant, so there is always one."""
        return [np.zeros(len(self)), *(values.to_numpy() for _, values in self.rows.items())]

    def patterns(self) -> tuple[Array, Array]:
        """Return the number of each row's covariate pattern, and the position of one row of each pattern."""
        return distinct(*self.covariates)

    def take(self, positions: Array | slice) -> "Loans":
        """Return the rows at these positions, none of which may be in default."""
        pd = None if self.pd is None else self.pd[positions]
        return Loans(self.rows.iloc[positions], pd, self.pd_periods)


class Regressors:
    """What a model reads from a portfolio and a scenario. This base class is for a model that reads nothing.

    In an array whose first axis is the step or the past period, a first axis of length 1 stands for all of them. The
    past periods are those of the fitted sample, without any that were excluded.
    """

    @property
    def segment_column(self) -> str | None:
        """The name of the column that says which cycle a loan follows, or None if there is one cycle."""
        return None

    @property
    def age_column(self) -> str | None:
        """The name of the column of ages, if loans get older."""
        return None

    @property
    def held_ages(self) -> list[str]:
        """The names of the regressors that look like an age, but are held constant."""
        return []

    def aged(self, rows: pandas.DataFrame, steps: int) -> tuple[pandas.DataFrame, Array]:
        """Return the rows at each age that they reach, and each one's position there, with shape (steps, rows)."""
        return rows, np.arange(len(rows))[None]

    def segment(self, rows: pandas.DataFrame) -> Array:
        """Return the number of the cycle that each row follows."""
        return np.zeros(len(rows), dtype=np.int64)

    def grades(self) -> pandas.DataFrame:
        """Return the rows to forecast when there is no portfolio: without grades, one row that has no columns."""
        return pandas.DataFrame(index=[0])

    def columns(self, frame: pandas.DataFrame, own_pds: bool) -> list[Any]:
        """Return the names of the columns that tell a portfolio's loans apart, with or without own PDs."""
        return []

    def in_default(self, frame: pandas.DataFrame) -> Array:
        """Return which of a portfolio's loans the model's own columns show to be in default already."""
        return np.zeros(len(frame), dtype=bool)

    def level(self, rows: pandas.DataFrame) -> Array:
        """Return the number of the model's loading, or of its grade, that applies, with shape (steps, rows)."""
        return np.zeros((1, len(rows)), dtype=np.int64)

    def past_level(self, rows: pandas.DataFrame) -> Array:
        """Return `level` in the past periods."""
        return self.level(rows)

    # For loans that have the model's PDs

    def matrix(self, rows: pandas.DataFrame) -> Array:
        """Return the regressors, with shape (steps, rows, terms)."""
        return np.zeros((1, len(rows), 0))

    def past_matrix(self, rows: pandas.DataFrame) -> Array:
        """Return the regressors that the rows would have had in the past, with shape (periods, rows, terms)."""
        return self.matrix(rows)[:1]

    def mean_matrix(self, rows: pandas.DataFrame) -> Array:
        """Return the mean of `past_matrix` over the periods, with shape (rows, terms)."""
        return np.asarray(self.matrix(rows)[0])

    # For loans that have their own PDs, and so need not have the formula's columns

    def covers(self, rows: pandas.DataFrame) -> bool:
        """Return whether these rows have every column that `mean_matrix` needs."""
        return True

    def reference(self, rows: pandas.DataFrame) -> Array:
        """Return the `mean_matrix` of the sample's typical loan, which stands in for each row."""
        return np.zeros((len(rows), 0))

    def change(self, rows: pandas.DataFrame) -> Array:
        """Return how far the macro path moves the regressors from their past mean, with the shape of `matrix`."""
        return np.zeros((1, len(rows), 0))

    def past_change(self, rows: pandas.DataFrame) -> Array:
        """Return `change` in the past periods."""
        return np.zeros((1, len(rows), 0))


def per_period(pd: Array, periods: int) -> Array:
    """Return the constant hazard 1 - (1 - pd)^(1 / periods), which cumulates to `pd` over so many periods."""
    return pd if periods == 1 else np.asarray(-np.expm1(np.log1p(-pd) / periods))


def knots_over(low: float, high: float) -> Array:
    """Return knots that cover the probits from `low` to `high`, with spare ones on each side.

    They are all multiples of the spacing, so that a loan's curve hardly depends on which other loans there are.
    """
    first = np.floor(low / _KNOT_SPACING) - SPARE_KNOTS
    last = np.ceil(high / _KNOT_SPACING) + SPARE_KNOTS
    return np.asarray(_KNOT_SPACING * np.arange(first, last + 1))
