"""The macro terms of `VasicekMigration`. They have one value a period, so they are a regression's design by period."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.formula.formula import FormulaDesign
from defaultcycle.models.scenarios.scenario import Scenario
from defaultcycle.tables.columns import Column, column, show

#: The names, in the table by period, of the periods and of a response that only marks those with migrations.
_PERIOD, _MARK = "period_of_migrations", "migrations_seen"


def macro_setting(design: FormulaDesign, terms: list[str], period: Column) -> dict[str, Any]:
    """Return what `MacroTerms.read` takes, from some `terms` of a formula. Each must have one value a period."""
    formula = f"{_MARK} ~ {' + '.join(terms)}"
    names = FormulaDesign(formula, design.frame.assign(**{_MARK: 0.0}), design.context).variables
    rows = pandas.DataFrame({name: column(design.frame, name).values for name in names})
    by_period = rows.groupby(period.values, sort=False)
    for name, distinct in by_period.nunique().items():
        if (distinct > 1).any():
            raise DataError(
                f"The macro term {name!r} differs within period {show(distinct.idxmax())}. It shifts all of a period's "
                "migrations alike, so give it one value a period."
            )
    return {"formula": formula, "data": by_period.first().rename_axis(_PERIOD).reset_index(), "context": design.context}


@dataclass(frozen=True)
class MacroTerms:
    """A `sample` with a row for each period that has migrations, and whose terms are known. Its first is a constant."""

    sample: Sample

    @classmethod
    def read(cls, periods: pandas.Index, formula: str, data: pandas.DataFrame, context: Any) -> "MacroTerms":
        """Evaluate the terms in the migrations' `periods`. The other rows of `data` serve as lags, and as a future."""
        whole = Sample.read(FormulaDesign(formula, data.assign(**{_MARK: 0.0}), context), None, {"period": _PERIOD})
        if not periods.isin(whole.time).all():
            raise DataError(
                f"The macro terms lack period {periods[~periods.isin(whole.time)][0]}; fit the whole table anew."
            )
        marks = np.where(whole.time.isin(periods), 0.0, np.nan)
        sample = replace(whole, response=replace(whole.response, values=marks)).trimmed()
        sample.check_regressors()
        return cls(sample)

    @property
    def names(self) -> list[str]:
        return list(self.sample.design.names[1:])

    @property
    def exog(self) -> Array:
        """The terms, as periods by terms. The thresholds take the place of the constant."""
        return np.asarray(self.sample.exog[:, 1:])

    def ahead(self, steps: int, scenario: Any) -> Array:
        """Return the terms in the next periods, as steps by terms, from a `scenario` and the stored history."""
        future = Scenario(self.sample, self.sample, steps, scenario, "last").matrix(pandas.DataFrame(index=[0]))
        return np.asarray(future[:, 0, 1:])

    def at(self, data: Any) -> tuple[pandas.Index, Array]:
        """Return the labels and the terms of some new rows. Lags continue from the stored history."""
        table = self.sample.design.table(data)
        return table.index, np.asarray(self.sample.new_rows(table)[:, 1:])
