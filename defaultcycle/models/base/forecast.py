"""Forecasts of the default rate."""

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.distributions.paths import Paths
from defaultcycle.models.base.future import Future
from defaultcycle.tables.columns import scalar


class Forecast:
    """The law of the default rate of a large portfolio in each of the next periods."""

    def __init__(self, future: Future, paths: Paths) -> None:
        self._future, self._paths = future, paths

    @property
    def predicted_mean(self) -> pandas.Series | pandas.DataFrame:
        """The mean default rate, which is the PD: a Series by period or, for a panel, a column for each grade."""
        return self._future.labelled(self._paths.expected())

    def _frame(self, columns: dict[str, Array]) -> pandas.DataFrame:
        labelled = {name: self._future.labelled(values) for name, values in columns.items()}
        if labelled["mean"].ndim == 2:
            levels = list(range(self._future.rows.index.nlevels))
            labelled = {name: table.stack(levels, future_stack=True) for name, table in labelled.items()}
        return pandas.DataFrame(labelled)

    def summary_frame(self, alpha: float = 0.05) -> pandas.DataFrame:
        """Columns ``mean``, ``median``, and ``lower`` and ``upper`` of the 1 - `alpha` prediction interval."""
        tail = float(scalar("alpha", alpha).levels()) / 2
        levels = zip(("median", "lower", "upper"), np.array([0.5, tail, 1 - tail]))
        return self._frame({"mean": self._paths.expected()} | {name: self._paths.quantile(q) for name, q in levels})

    def conf_int(self, alpha: float = 0.05) -> pandas.DataFrame:
        """The prediction interval's two ends."""
        return self.summary_frame(alpha)[["lower", "upper"]]
