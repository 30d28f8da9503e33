"""Reading portfolios whose segments each have their own cycle, as under ``factor_by=``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.outlook.loans import Regressors
from defaultcycle.tables.columns import column, listing

#: The distance between segments as a feature for pooling. It is far beyond any probit, so no pool holds two segments.
_BETWEEN_SEGMENTS = 1e3


@dataclass(frozen=True)
class Segments(Regressors):
    """What `inner` reads, and also the column `name`, whose `labels` say which cycle a loan follows."""

    inner: Regressors
    name: str
    labels: pandas.Index

    @property
    def segment_column(self) -> str:
        return self.name

    @property
    def age_column(self) -> str | None:
        return self.inner.age_column

    @property
    def held_ages(self) -> list[str]:
        return self.inner.held_ages

    def aged(self, rows: pandas.DataFrame, steps: int) -> tuple[pandas.DataFrame, Array]:
        return self.inner.aged(rows, steps)

    def segment(self, rows: pandas.DataFrame) -> Array:
        """Return each row's position among the `labels`. A label that the fit has no cycle for is refused."""
        given = column(rows, self.name, "the portfolio, which needs it to choose each loan's cycle")
        segment = self.labels.astype(object).get_indexer(given.labels().astype(object))
        given.refuse(segment < 0, f"the fit has a cycle only for {listing(self.labels)}; map it to one of those")
        return np.asarray(segment)

    def grades(self) -> pandas.DataFrame:
        """Return every pair of a segment and a grade, unless the grades name their segments already."""
        grades = self.inner.grades()
        if self.name in grades.columns:
            return grades
        segments = pandas.DataFrame({self.name: self.labels})
        pairs = segments.merge(grades.reset_index(drop=True), how="cross")
        return pairs.set_index(list(pairs.columns), drop=False)

    def columns(self, frame: pandas.DataFrame, own_pds: bool) -> list[Any]:
        self.segment(frame)  # refuses a missing column or an unknown label
        return list(dict.fromkeys([*self.inner.columns(frame, own_pds), self.name]))

    def level(self, rows: pandas.DataFrame) -> Array:
        return self.inner.level(rows)

    def past_level(self, rows: pandas.DataFrame) -> Array:
        return self.inner.past_level(rows)

    def matrix(self, rows: pandas.DataFrame) -> Array:
        return self.inner.matrix(rows)

    def past_matrix(self, rows: pandas.DataFrame) -> Array:
        return self.inner.past_matrix(rows)

    def mean_matrix(self, rows: pandas.DataFrame) -> Array:
        return self.inner.mean_matrix(rows)

    def covers(self, rows: pandas.DataFrame) -> bool:
        return self.inner.covers(rows)

    def reference(self, rows: pandas.DataFrame) -> Array:
        return self.inner.reference(rows)

    def change(self, rows: pandas.DataFrame) -> Array:
        return self.inner.change(rows)

    def past_change(self, rows: pandas.DataFrame) -> Array:
        return self.inner.past_change(rows)


def with_segments(features: Array, segment: Array) -> Array:
    """Add to `Law.features` one more, which keeps the groups of different segments out of one pool."""
    return np.vstack([features, _BETWEEN_SEGMENTS * segment])
